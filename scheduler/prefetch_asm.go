//go:build amd64 || arm64

package scheduler

import "unsafe"

//go:noescape
func prefetchLine(address unsafe.Pointer)
