package attach

import (
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
)

// memo is what the steps leave in the runtime folder while a device is attached, for
// what has to be done without its daemon. A later release may read it, so fields may
// only be added.
type memo struct {
	Socket  string            // of the daemon that had the device last
	Lineage string            // of its disk
	Stopped bool              // the Stop step has run for that daemon
	Found   map[string]string // the attributes that were changed, with their former values
}

func memoPath(device Device, dir string) string { return filepath.Join(dir, device.name()+".memo") }

// loadMemo returns an empty memo for one that cannot be read.
func loadMemo(device Device, dir string) memo {
	var m memo
	if text, err := os.ReadFile(memoPath(device, dir)); err != nil || json.Unmarshal(text, &m) != nil {
		m = memo{}
	}
	if m.Found == nil {
		m.Found = map[string]string{}
	}
	// The daemon can write to the folder, and has fewer rights than the steps.
	maps.DeleteFunc(m.Found, func(name, _ string) bool {
		return name != timerAttribute && name != schedulerAttribute && name != readAheadAttribute
	})
	return m
}

// save replaces the file, and so follows no link.
func (m memo) save(device Device, dir string) error {
	file, err := os.CreateTemp(dir, device.name()+".memo.*")
	if err != nil {
		return err
	}
	defer func() { _, _ = file.Close(), os.Remove(file.Name()) }()
	if err := json.NewEncoder(file).Encode(m); err != nil {
		return err
	}
	return os.Rename(file.Name(), memoPath(device, dir))
}
