package config

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"coalesced/internal/bufferfile"
)

// BufferDirs returns the folders in which a buffer may outlive its process, the best
// first. Unless the user chose one, they are in memory.
func BufferDirs() (dirs []string) {
	if dir := os.Getenv("COALESCED_RUNTIME_DIR"); dir != "" {
		return []string{dir}
	}
	unit, _, _ := strings.Cut(os.Getenv("RUNTIME_DIRECTORY"), ":")
	for _, dir := range []string{unit, RuntimeDir(), "/dev/shm"} {
		_, missing := os.Stat(dir)
		inMemory := bufferfile.InMemory(dir) || missing != nil && bufferfile.InMemory(filepath.Dir(dir))
		if dir != "" && inMemory && !slices.Contains(dirs, dir) {
			dirs = append(dirs, dir)
		}
	}
	return dirs
}
