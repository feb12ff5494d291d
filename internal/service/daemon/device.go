package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"

	"coalesced/internal/service/attach"
	"coalesced/internal/service/config"
	"coalesced/internal/sysfs"
)

// reserveDevice sets d.device, if the settings name one.
func (d *daemon) reserveDevice(ctx context.Context) (release func(), err error) {
	if d.config.Attach == "" {
		return func() {}, nil
	}
	device, err := attach.ParseDevice(d.config.Attach)
	if err != nil {
		return nil, err
	}
	listen := func(path string) (net.Listener, error) { return d.listenUnix(ctx, path) }
	if d.device, err = attach.Reserve(device, config.RuntimeDir(), listen, d.log); err != nil {
		return nil, err
	}
	return d.device.Close, nil
}

// deviceResults is how many results attachDevice may send to failed.
const deviceResults = 2

// attachDevice serves the kernel, and watches over its connection.
func (d *daemon) attachDevice(ctx context.Context, sectorSize int64, failed chan<- error) error {
	if d.device == nil {
		return nil
	}
	size, _ := d.volume.Size() // a Disk knows its size
	listener := d.device.Offer(attach.Disk{
		Size: size, SectorSize: sectorSize, ReadAhead: readAheadOf(d.config.Backing), ReadOnly: d.config.ReadOnly,
		Backing: config.DisplayName(d.config.Backing), StoreID: d.volume.StoreID(), Lineage: d.volume.Lineage,
	})
	go func() { failed <- d.server.Serve(listener) }()
	if d.device.Occupied() && !d.device.Waiting() {
		d.log.Warn("this disk does not continue the one on the device", "device", d.config.Attach, "reason", d.volume.Gap)
	}
	if err := d.device.Attach(ctx); ctx.Err() != nil {
		return errors.New("stopped before the device was ready; nothing is lost")
	} else if err != nil {
		return err
	}
	go func() { failed <- d.device.Watch(ctx) }()
	return nil
}

// readAheadOf returns 0 for a store that is no block device. An array's spans its stripes.
func readAheadOf(backing string) int64 {
	device := sysfs.At(backing)
	if disk, _, ok := device.PartitionOf(); ok {
		device = disk
	}
	return device.Number("queue/read_ahead_kb") << 10
}

// greeting tells whoever started the daemon how to reach the disk.
func (d *daemon) greeting(address net.Addr, sectorSize int64) string {
	if d.device != nil {
		return fmt.Sprintf("The disk is %s.", d.config.Attach)
	}
	return "Attach the disk, as root, with:\n  " + attachCommand(d.config, address, sectorSize)
}

// releaseDevice comes before the server's end.
func (d *daemon) releaseDevice(ctx context.Context) {
	if d.device == nil {
		return
	}
	if d.device.Release(ctx); !d.device.Waiting() {
		d.volume.ForgetClient()
		return
	}
	d.log.Warn("the device waits for the next daemon for as long as it is in use, and so does whatever reads it, such as pvs",
		"device", d.config.Attach, "held_by", strings.Join(d.device.Users(), ", "),
		"to_end_the_wait", "coalesced detach "+d.config.Attach)
}
