package backend

import (
	"slices"
	"strings"

	"coalesced/internal/address"
	"coalesced/internal/sysfs"
)

// docs/design/costs.md gives the sources of these figures.
const (
	commonRequest   = 128 << 10
	rotatingRequest = 1 << 20
	// commonMemberRequest takes the place of commonRequest in a parity array. With more,
	// completing stripes moves more bytes than the clients would with no buffer.
	commonMemberRequest = 32 << 10

	minEraseUnit = 16 << 10
	maxEraseUnit = 128 << 20
	maxChunk     = 1 << 30
	maxRAIDDisks = 256
	// maxStack is the most layers of devices that are looked through.
	maxStack = 8
)

// emulators are words in the vendor or model of a hypervisor's SCSI or ATA disk.
var emulators = []string{"qemu", "vbox", "virtual", "vmware", "persistentdisk", "blockvolume"}

var parityDisks = map[string]int64{"raid4": 1, "raid5": 1, "raid6": 2}

// Costs returns what a request costs the store, judged by the kind of device,
// and that judgement in a few words. It measures nothing. Request is never 0.
func (f *File) Costs() (costs Costs, reason string) {
	if !f.device {
		return Costs{Request: commonRequest}, "a file"
	}
	return costsOf(f.sysfs, maxStack)
}

func costsOf(d sysfs.Device, layers int) (Costs, string) {
	if d == "" || layers == 0 {
		return Costs{Request: commonRequest}, "an unknown device"
	}
	if disk, start, ok := d.PartitionOf(); ok {
		costs, reason := costsOf(disk, layers-1)
		if stripe := costs.Chunk * costs.DataDisks; stripe > 0 {
			costs.StripeOffset = (stripe - start%stripe) % stripe
		}
		return costs, reason
	}
	members := membersOf(d)
	if len(members) == 0 {
		request, reason := diskRequestOf(d)
		return Costs{Request: request}, reason
	}
	// The slowest member sets the pace. The stripes of an array further down are
	// left out, since sysfs does not say where this device lies in it.
	var request int64
	var slowest string
	for _, member := range members {
		if found, reason := costsOf(member, layers-1); found.Request > request {
			request, slowest = found.Request, reason
		}
	}
	costs, name := stripesOf(d)
	if costs.Request = request; costs.ParityDisks > 0 && request == commonRequest {
		costs.Request = commonMemberRequest
	}
	return costs, name + " over " + slowest
}

// membersOf returns the devices under d. An array's spares and journal are not among them.
func membersOf(d sysfs.Device) []sysfs.Device {
	if d.Text("md/level") != "" {
		return d.Linked("md/rd[0-9]*/block")
	}
	return d.Linked("slaves/*")
}

// stripesOf returns the geometry of a stacked device, if it is a parity array, and
// its description.
func stripesOf(d sysfs.Device) (Costs, string) {
	level := d.Text("md/level")
	name, parity := strings.TrimSpace(d.Name()+" "+level), parityDisks[level]
	// raid_disks counts missing members too, so a degraded array keeps its stripes.
	chunk, data := d.Number("md/chunk_size"), d.Number("md/raid_disks")-parity
	switch position := d.Text("md/reshape_position"); {
	case parity == 0 || data == 1: // one data disk is a mirror, which reads nothing
		return Costs{}, name
	case position != "none" && position != "":
		return Costs{}, name + " (reshaping, so its stripes are ignored)"
	case chunk <= 0 || chunk > maxChunk || chunk%address.PageSize != 0 || data < 1 || data > maxRAIDDisks:
		return Costs{}, name + " (its stripes are unknown)"
	}
	return Costs{Chunk: chunk, DataDisks: data, ParityDisks: parity}, name
}

// diskRequest judges a device that has no members. In doubt it gives the common
// figure: too low a one forgoes some saving, but too high a one sends needless bytes.
func diskRequestOf(d sysfs.Device) (request int64, reason string) {
	if unit := d.Number("device/preferred_erase_size"); unit >= minEraseUnit && unit <= maxEraseUnit {
		return unit, d.Name() + ", an SD or eMMC device, by its erase unit"
	}
	switch {
	case d.Text("queue/rotational") != "1":
		return commonRequest, d.Name() + ", not known to rotate"
	case rotatesByDefault(d):
		return commonRequest, d.Name() + ", of a kind that is said to rotate even if it does not"
	}
	return rotatingRequest, d.Name() + ", a rotating disk"
}

// rotatesByDefault reports whether queue/rotational says nothing about d. The
// kernel sets it unless told otherwise. Only the SCSI disk driver asks the device,
// and USB bridges and emulated disks often give no answer.
func rotatesByDefault(d sysfs.Device) bool {
	product := strings.ToLower(d.Text("device/vendor") + " " + d.Text("device/model"))
	return !strings.HasPrefix(d.Name(), "sd") || d.Text("removable") == "1" || strings.Contains(string(d), "/usb") ||
		slices.ContainsFunc(emulators, func(word string) bool { return strings.Contains(product, word) })
}
