// Package size reads and prints byte counts. Every unit is binary: K, KB and
// KiB all mean 1024 bytes, in any letter case.
package size

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

const (
	prefixes  = "KMGTPE"
	maxLength = 64
)

var syntax = regexp.MustCompile(`^\+?(\d+(?:_\d+)*(?:\.\d+)?)[\s\p{Zs}]*(?:([KMGTPE])I?)?(?:B|BYTES?)?$`)

// Parse reads a size such as 4096, 64M, 64MiB, "64 mib" or 1.5G.
func Parse(text string) (int64, error) {
	if len(text) > maxLength {
		return 0, errors.New("the size is too long: write it like 64MiB")
	}
	match := syntax.FindStringSubmatch(strings.ToUpper(strings.TrimSpace(text)))
	if match == nil {
		return 0, fmt.Errorf("%q is not a size: write bytes, or a number and a unit like 256KiB, 64MiB or 1.5GiB", text)
	}
	number, prefix := strings.ReplaceAll(match[1], "_", ""), match[2]
	if prefix == "" && strings.Contains(number, ".") {
		return 0, fmt.Errorf("%q has a fraction but no unit: write whole bytes, or add a unit like MiB", text)
	}
	bytes, _ := new(big.Rat).SetString(number) // the syntax admits only decimals
	if prefix != "" {
		bytes.Mul(bytes, big.NewRat(1<<(10*(strings.Index(prefixes, prefix)+1)), 1))
	}
	switch {
	case !bytes.IsInt():
		return 0, fmt.Errorf("%q is not a whole number of bytes: use a smaller unit", text)
	case !bytes.Num().IsInt64():
		return 0, fmt.Errorf("%q is too large: a size is less than 8EiB", text)
	}
	return bytes.Num().Int64(), nil
}

// Format prints n exactly, in the largest unit that divides it, as in 192KiB.
// Parse reads it back.
func Format(n int64) string {
	unit := "B"
	for _, prefix := range prefixes {
		if n == 0 || n%1024 != 0 {
			break
		}
		n /= 1024
		unit = string(prefix) + "iB"
	}
	return strconv.FormatInt(n, 10) + unit
}

// Approx prints a measured amount for people, rounded, as in "1.5 MiB".
func Approx(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }
