package config

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"
)

// maxLinks ends a circle of links.
const maxLinks = 8

// InstanceFiles returns the settings of each coalesced@NAME.service.
func InstanceFiles() []string {
	files, _ := filepath.Glob(filepath.Join(instanceDir, "*.toml")) // the pattern is sound
	return files
}

// BackingDevices returns the paths in /dev that the files give for a backing store, a journal
// or a cache, whether or not the devices are there yet. The last two hold clients' pages too, and
// one may lie where udev looks for a superblock. It leaves out a link that udev makes
// from a device's contents, since hiding those would take the link away.
func BackingDevices(files ...string) (devices []string) {
	for _, file := range files {
		for _, path := range storageIn(file) {
			path = followToDev(path)
			if dir := filepath.Dir(path); strings.HasPrefix(path, "/dev/") && !strings.HasPrefix(path, "/dev/shm/") &&
				dir != "/dev/disk/by-uuid" && dir != "/dev/disk/by-label" && !slices.Contains(devices, path) {
				devices = append(devices, path)
			}
		}
	}
	return devices
}

// followToDev follows links, but none of udev's.
func followToDev(path string) string {
	for range maxLinks {
		target, err := os.Readlink(path)
		if err != nil || strings.HasPrefix(path, "/dev/") {
			break
		}
		path = relativeTo(path, target)
	}
	return path
}

// storageIn reads each line by itself, so that a slip in another setting does not
// expose the devices at the next boot.
func storageIn(file string) (paths []string) {
	source, _ := readText(file)
	for line := range strings.Lines(source) {
		var setting struct{ Backing, Journal, Cache string }
		_, err := toml.Decode(line, &setting)
		if path := cmp.Or(setting.Backing, setting.Journal, setting.Cache); err == nil && path != "" {
			paths = append(paths, relativeTo(file, path))
		}
	}
	return paths
}

func relativeTo(file, path string) string {
	if filepath.IsAbs(path) {
		return filepath.Clean(path)
	}
	return filepath.Join(filepath.Dir(file), path)
}
