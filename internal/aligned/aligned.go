// Package aligned allocates memory that direct I/O accepts as it is.
package aligned

import "unsafe"

const boundary = 4096

// Bytes returns size zero bytes that start on a 4 KiB boundary.
func Bytes(size int) []byte {
	raw := make([]byte, size+boundary)
	skip := int(-uintptr(unsafe.Pointer(unsafe.SliceData(raw))) % boundary)
	return raw[skip : skip+size : skip+size]
}
