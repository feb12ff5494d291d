package main

import (
	_ "embed"
	"errors"
	"fmt"
	"os"
)

const (
	databaseScale   = 20
	databaseSeconds = 30
)

//go:embed pgbench.sh
var databaseScript []byte

var databaseLayout = layout{
	"PostgreSQL",
	fmt.Sprintf("pgbench at scale %d runs for %d s with four clients, on ext4 on the slow device, which nbdfuse and a loop device attach. "+
		"PostgreSQL has 32 MiB of buffers, and its files are dropped from the page cache every second. It needs root.", databaseScale, databaseSeconds),
	[]column{
		spread("transactions/s", "%.0f", result.rate),
		{"speed / " + passThrough.name + "'s", against(passThrough, result.rate)},
	},
}

func databaseRows() []row {
	// This cache holds the whole database, as nbdkit's does.
	roomy := peer{name: "coalesced-large-cache", role: ours, command: frontCommand + " --cache JOURNAL --cache-size 2GiB"}
	return []row{{
		name: "pgbench/ext4", table: databaseTable, store: slowDevice, diskSize: 4 << 30, work: runDatabase,
		peers: []peer{roomy, withCache, withJournal, nbdkitCache("64K"), passThrough},
	}}
}

func runDatabase(t *trial) (imageCheck, error) {
	if err := os.WriteFile(t.file("pgbench.sh"), databaseScript, 0o600); err != nil {
		return nil, err
	}
	seconds := t.scaled(databaseSeconds)
	output, err := t.execute("unshare", "--mount", "bash", "pgbench.sh", t.socket("server"), fmt.Sprint(t.scaled(databaseScale)), fmt.Sprint(seconds))
	if err != nil {
		return nil, err
	}
	t.result.Seconds, t.result.Requests = float64(seconds), numberAfter(output, "number of transactions actually processed:")
	if t.result.Requests == 0 {
		return nil, errors.New("pgbench did no work: " + output)
	}
	return func(path string) error {
		_, err := t.execute("e2fsck", "-fn", path)
		return err
	}, t.settle()
}
