package coalesce_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"coalesced/backend"
	"coalesced/coalesce"
)

func Example() {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(dir)
	file, err := backend.OpenFile(filepath.Join(dir, "disk.img"), backend.FileOptions{Size: 16 << 20})
	check(err)
	defer file.Close()

	disk, err := coalesce.Open(context.Background(), file, coalesce.Options{BufferSize: 4 << 20, BlockSize: 256 << 10})
	check(err)
	page := make([]byte, 4096)
	for i := range int64(128) {
		_, err := disk.WriteAt(page, i*8192)
		check(err)
	}
	check(disk.Close())

	stats := disk.Stats()
	fmt.Println(stats.Writes, "writes,", stats.BlockOps.Total(), "block operations")
	// Output: 128 writes, 4 block operations
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
