package backend_test

import (
	"fmt"
	"log"
	"os"
	"path/filepath"

	"coalesced/backend"
)

func Example() {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(dir)

	disk, err := backend.OpenFile(filepath.Join(dir, "disk.img"), backend.FileOptions{Size: 1 << 30})
	check(err)
	defer disk.Close()

	// Nothing needs to be aligned, even with direct I/O.
	_, err = disk.WriteAt([]byte("hello, disk"), 4090)
	check(err)
	check(disk.Zero(4095, 2, 0))
	check(disk.Sync())

	text := make([]byte, 11)
	_, err = disk.ReadAt(text, 4090)
	check(err)
	fmt.Printf("%q\n", text)
	// Output: "hello\x00\x00disk"
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
