package config

import (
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

// BackingDevices returns the paths in /dev that the files give as backing stores, whether
// or not the devices are there yet. It leaves out a link that udev makes from a device's
// contents, since hiding those would take the link away.
func BackingDevices(files ...string) (devices []string) {
	for _, file := range files {
		path := backingIn(file)
		for range maxLinks {
			if strings.HasPrefix(path, "/dev/") {
				break
			}
			target, err := os.Readlink(path)
			if err != nil {
				break
			}
			path = relativeTo(path, target)
		}
		if dir := filepath.Dir(path); strings.HasPrefix(path, "/dev/") && !strings.HasPrefix(path, "/dev/shm/") &&
			dir != "/dev/disk/by-uuid" && dir != "/dev/disk/by-label" && !slices.Contains(devices, path) {
			devices = append(devices, path)
		}
	}
	return devices
}

// backingIn reads each line by itself, so that a slip in another setting does not
// expose the device at the next boot.
func backingIn(file string) string {
	source, _ := readText(file)
	for line := range strings.Lines(source) {
		var setting struct{ Backing string }
		if _, err := toml.Decode(line, &setting); err == nil && setting.Backing != "" {
			return relativeTo(file, setting.Backing)
		}
	}
	return ""
}

func relativeTo(file, path string) string {
	if filepath.IsAbs(path) {
		return filepath.Clean(path)
	}
	return filepath.Join(filepath.Dir(file), path)
}
