package trace

import (
	"regexp"
	"strings"
)

// role is what a column of a table holds.
type role int

const (
	roleOp role = iota
	roleOffset
	roleLength
	roleMark // tells a header from another format's with the same first three
	roleFUA
	roleTask // a process's name, which may hold spaces
	roleCount
)

// unit is the bytes that an offset or a length counts.
type unit int64

const (
	inBytes   unit = 1
	inSectors unit = blkSector
	// inChosenSectors is Options.SectorSize.
	inChosenSectors unit = 0
)

// tableFormat is a format with one request per row of delimited fields.
type tableFormat struct {
	name string
	// titles are the columns' names. A header must have those up to roleMark.
	titles [roleCount]string
	// order lists the columns of a file without a header, all of which must be
	// there but the last optional ones.
	order    string
	optional int
	// openEnded allows fields beyond the known columns.
	openEnded      bool
	offset, length unit
	verbs          vocabulary
	// noRequest, if set, recognises a row that has the shape of a request, and is none.
	noRequest func(volume, offset, length string) bool
}

// vocabulary is a format's words for the operations.
type vocabulary struct {
	parse    func(text string) (verb, bool)
	expected string
}

var namedVerbs = vocabulary{parseVerb, "read, write, flush, trim or zero"}

// tableFormats are tried in this order. Tencent's rows are bare numbers, and so
// come last.
var tableFormats = []*tableFormat{
	{
		name: "csv", order: "op,offset,length,fua", optional: 1,
		titles: [roleCount]string{"op", "offset", "length", roleFUA: "fua"},
		offset: inBytes, length: inBytes, verbs: namedVerbs,
	},
	{
		name: "msr", order: "timestamp,hostname,disknumber,type,offset,size,responsetime",
		titles: [roleCount]string{"type", "offset", "size"},
		offset: inBytes, length: inBytes, verbs: namedVerbs,
	},
	{
		name: "spc", order: "asu,lba,size,opcode,timestamp", openEnded: true,
		titles: [roleCount]string{"opcode", "lba", "size"},
		offset: inChosenSectors, length: inBytes, verbs: namedVerbs,
	},
	{
		name: "alibaba", order: "device_id,opcode,offset,length,timestamp",
		titles: [roleCount]string{"opcode", "offset", "length", "deviceid"},
		offset: inBytes, length: inBytes, verbs: namedVerbs,
	},
	{
		name: "systor", order: "timestamp,response,iotype,lun,offset,size",
		titles: [roleCount]string{"iotype", "offset", "size", "lun"},
		offset: inBytes, length: inBytes, verbs: vocabulary{parseSystorVerb, "R, W or nothing"},
	},
	{
		name: "fiu", order: "timestamp,pid,process,lba,size,op,major,minor,md5", openEnded: true,
		titles: [roleCount]string{"op", "lba", "size", "major", roleTask: "process"},
		offset: inSectors, length: inSectors, verbs: namedVerbs,
	},
	{
		name: "biosnoop", order: "time,comm,pid,disk,t,sector,bytes,lat",
		titles: [roleCount]string{"t", "sector", "bytes", roleTask: "comm"},
		offset: inSectors, length: inBytes, verbs: vocabulary{parseBiosnoopVerb, "R, W or the kernel's flags"},
		noRequest: isDriveCommand,
	},
	{
		name: "tencent", order: "timestamp,offset,size,iotype,volumeid",
		titles: [roleCount]string{"iotype", "offset", "size", "volumeid"},
		offset: inSectors, length: inSectors, verbs: vocabulary{parseTencentVerb, "0 for a read or 1 for a write, as in Tencent's traces"},
	},
}

// parseSystorVerb skips a request whose response, and so its type, was not captured.
func parseSystorVerb(text string) (verb, bool) {
	if text == "" {
		return verb{idle: true}, true
	}
	return parseVerb(text)
}

func parseTencentVerb(text string) (verb, bool) {
	switch n, err := parseNumber("type", text); {
	case err != nil || n > 1:
		return verb{}, false
	case n == 1:
		return verb{op: Write}, true
	}
	return verb{op: Read}, true
}

// parseBiosnoopVerb takes the kernel's flags from the libbpf tool. The Python one
// prints only R and W, and so shows a flush as a write of nothing.
func parseBiosnoopVerb(text string) (verb, bool) {
	v, ok := parseRWBS(text)
	v.flushIfEmpty = strings.EqualFold(text, "W")
	return v, ok
}

// isDriveCommand recognises biosnoop's row for a command such as a poll of SMART. It has
// no sector, or no disk: then the process's number stands in the disk's place.
func isDriveCommand(disk, sector, length string) bool {
	return isDigits(disk) || length != "0" && (sector == "-1" || sector == "18446744073709551615")
}

// volumeTitle matches the key of a column that names the disk, or is part of its
// name, in any format. Ignoring such a column would merge disks.
var volumeTitle = regexp.MustCompile(
	`^(asu|dev|device|disk|drive|export|host|lun|major|minor|namespace|ns|partition|target|vol|volume)(id|idx|index|name|no|nr|num|number|uuid)?$`)

// columnKey is a column's name without the differences that do not matter. A
// unit of bytes after the name is returned apart.
func columnKey(title string) (key string, saysBytes bool) {
	key = strings.Map(func(c rune) rune {
		if isPadding(c) || strings.ContainsRune("_-.#()[]", c) {
			return -1
		}
		return c
	}, strings.ToLower(title))
	if key == "bytes" {
		return key, false
	}
	return strings.CutSuffix(key, "bytes")
}
