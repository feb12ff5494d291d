package attach

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
)

// The attributes of a device's queue that a step changes. The kernel keeps them
// after a detach, for whoever attaches the device next.
const (
	timerAttribute     = "queue/io_timeout"
	schedulerAttribute = "queue/scheduler"
	readAheadAttribute = "queue/read_ahead_kb"
)

// defaultRequestTimer is the kernel's, in milliseconds. Earlier releases changed the
// timer, and left no memo.
const defaultRequestTimer = "30000"

// setting reads an attribute. Of a list of choices it returns the marked one.
func (d Device) setting(name string) string {
	text := d.attribute(name)
	if _, rest, isList := strings.Cut(text, "["); isList {
		text, _, _ = strings.Cut(rest, "]")
	}
	return text
}

// set leaves alone what is right already, since some kernels wait for every
// request before they set anything.
func (d Device) set(name, value string) error {
	if d.setting(name) == value {
		return nil
	}
	return os.WriteFile(d.attributePath(name), []byte(value), 0)
}

// tune remembers what it changes in the folder dir, and tells complain what it could not.
func (d Device) tune(o offer, m memo, dir string, complain func(error)) {
	wanted := []struct{ name, value, risk string }{
		{timerAttribute, strconv.FormatInt(requestTimer.Milliseconds(), 10), "a restart may pause it for 30s"},
		// When a signal interrupts a writer halfway through a request, Linux 6.12 sends
		// the rest later. Under a scheduler the request has another tag by then, so the
		// kernel takes our reply for a stray one, and drops the link.
		{schedulerAttribute, "none", "a signal to a program that writes to it may break its link"},
		{readAheadAttribute, strconv.FormatInt(max(o.ReadAhead>>10, d.number(readAheadAttribute)), 10), "long reads may be slow"},
	}
	for _, w := range wanted {
		if present := d.setting(w.name); present != w.value {
			m.Found[w.name] = present
		}
	}
	if err := m.save(d, dir); err != nil {
		complain(fmt.Errorf("a detach may not leave %s as it was: %w", d, err))
	}
	for _, w := range wanted {
		if err := d.set(w.name, w.value); err != nil {
			complain(fmt.Errorf("cannot tune %s, so %s: %w", d, w.risk, err))
		}
	}
}

// restore undoes tune, for a device that was detached.
func (d Device) restore(dir string) (err error) {
	found := loadMemo(d, dir).Found
	found[timerAttribute] = cmp.Or(found[timerAttribute], defaultRequestTimer)
	for _, name := range slices.Sorted(maps.Keys(found)) {
		err = errors.Join(err, d.set(name, found[name]))
	}
	if err != nil {
		return fmt.Errorf("cannot leave %s as it was: %w", d, err)
	}
	_ = os.Remove(memoPath(d, dir))
	return nil
}

// announce has udev treat the device as one that was plugged in. The kernel reports
// an attach as a mere change, on which LVM activates nothing.
func (d Device) announce() error { return os.WriteFile(d.attributePath("uevent"), []byte("add"), 0) }
