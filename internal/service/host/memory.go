// Package host tells what the machine means for a disk: how much memory the
// process may have, and which storage a power cut would empty.
package host

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"coalesced/internal/size"
)

// MemoryLimit is an amount of memory beyond which the kernel kills a process.
type MemoryLimit struct {
	Bytes int64
	// Cgroup names the file that sets the limit. It is empty for the size of the
	// machine itself.
	Cgroup string
}

// Memory returns the lowest limit that this process can see. Swap does not count.
func Memory() MemoryLimit {
	machine := MemoryLimit{Bytes: math.MaxInt64}
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) == nil {
		machine.Bytes = int64(info.Totalram) * int64(info.Unit)
	}
	return lowestLimit(procfs.DefaultMountPoint, machine)
}

// Check refuses a need that the kernel would grant, and then kill the process for.
func (l MemoryLimit) Check(need int64) error {
	switch {
	case need <= l.Bytes:
		return nil
	case l.Cgroup == "":
		return fmt.Errorf("the disk needs %s of memory and this machine has %s: give a smaller buffer", size.Approx(need), size.Approx(l.Bytes))
	}
	return fmt.Errorf("the disk needs %s of memory and the cgroup's memory limit is %s (%s): give a smaller buffer, "+
		"or raise MemoryMax= or the container's limit above the most that `coalesced check` says it can need",
		size.Approx(need), size.Approx(l.Bytes), l.Cgroup)
}

// lowestLimit lowers limit to that of the process's cgroup or of an ancestor.
// What cannot be read sets no limit.
func lowestLimit(proc string, limit MemoryLimit) MemoryLimit {
	lower := func(text, source string) {
		if bytes, err := strconv.ParseInt(strings.TrimSpace(text), 10, 64); err == nil && bytes < limit.Bytes {
			limit = MemoryLimit{bytes, source}
		}
	}
	groups, mounts := cgroupsOf(proc)
	for _, group := range groups {
		for _, mount := range mounts {
			below, err := filepath.Rel(unescape(mount.Root), group.Path)
			if err != nil || !filepath.IsLocal(below) || !limitsMemory(mount, group) {
				continue
			}
			top := unescape(mount.MountPoint)
			if mount.FSType == "cgroup" {
				// Version 1 gives the lowest of all, even of ancestors that are out of sight.
				const key = "hierarchical_memory_limit"
				file := filepath.Join(top, below, "memory.stat")
				_, rest, _ := strings.Cut(readText(file), key+" ")
				value, _, _ := strings.Cut(rest, "\n")
				lower(value, fmt.Sprintf("%s in %s", key, file))
				continue
			}
			for ; ; below = filepath.Dir(below) {
				file := filepath.Join(top, below, "memory.max")
				lower(readText(file), file)
				if below == "." {
					break
				}
			}
		}
	}
	return limit
}

func cgroupsOf(proc string) (groups []procfs.Cgroup, mounts []*procfs.MountInfo) {
	if fs, err := procfs.NewFS(proc); err == nil {
		mounts, _ = fs.GetMounts()
		if self, err := fs.Self(); err == nil {
			groups, _ = self.Cgroups()
		}
	}
	return groups, mounts
}

// limitsMemory reports whether mount shows the hierarchy of group, and that may
// have the memory controller.
func limitsMemory(mount *procfs.MountInfo, group procfs.Cgroup) bool {
	if group.HierarchyID == 0 {
		return mount.FSType == "cgroup2"
	}
	_, memory := mount.SuperOptions["memory"]
	return mount.FSType == "cgroup" && memory && slices.Contains(group.Controllers, "memory")
}

// unescape undoes the octal escapes of a path in mountinfo.
var unescape = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\054`, ",", `\134`, `\`).Replace

// readText returns nothing for a file that cannot be read.
func readText(path string) string {
	text, _ := os.ReadFile(path)
	return strings.TrimSuffix(string(text), "\n")
}
