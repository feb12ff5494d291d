//go:build !amd64 && !arm64

package scheduler

import "unsafe"

func prefetchLine(unsafe.Pointer) {}
