package sysfs

import (
	"bytes"
	"os"
)

// HiddenFromUdev reports whether packaging/backing.rules has marked the device.
func (d Device) HiddenFromUdev() bool {
	record, _ := os.ReadFile("/run/udev/data/b" + d.Text("dev"))
	return bytes.Contains(record, []byte("E:COALESCED_BACKING="))
}

// UdevIsBusy reports whether udev has events left to handle. It holds a device open for each.
func UdevIsBusy() bool {
	_, err := os.Lstat("/run/udev/queue")
	return err == nil
}
