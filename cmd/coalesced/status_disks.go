package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"coalesced/internal/service/attach"
	"coalesced/internal/service/config"
	"coalesced/internal/service/control"
)

const checkFlag = "check"

// disks is what status was asked about.
type disks struct {
	daemons []control.Answer // none if err is set
	err     error            // why none was found
	missing []string         // a sentence for each crashed daemon, and each device that waits
}

// findDisks returns an error only for bad usage.
func findDisks(cmd *cobra.Command, find func([]string) (control.Client, error), args []string) (d disks, _ error) {
	all := len(args) == 0 && !cmd.Flags().Changed("control")
	if all {
		answers, _ := control.Search{Dir: config.RuntimeDir(), Suffix: config.ControlSuffix}.Survey(cmd.Context()) // find meets the same error
		for _, a := range answers {
			if errors.Is(a.Err, control.ErrNoDaemon) {
				d.missing = append(d.missing, fmt.Sprintf("The daemon of %q has crashed. Start it again, or remove that socket.", a.Path))
			} else {
				d.daemons = append(d.daemons, a)
			}
		}
	}
	if len(d.daemons) == 0 {
		var client control.Client
		if client, d.err = find(args); errors.As(d.err, new(badUsageError)) {
			return d, d.err
		} else if d.err == nil {
			d.daemons = []control.Answer{{Client: client}}
			d.askAgain(cmd.Context())
		}
	}
	if all || d.failure() != nil {
		for _, wait := range attach.Waits(config.RuntimeDir()) {
			d.missing = append(d.missing, wait.String())
		}
	}
	return d, nil
}

func (d disks) askAgain(ctx context.Context) {
	for i := range d.daemons {
		a := &d.daemons[i]
		a.Status, a.Err = a.Client.Status(ctx)
	}
}

// failure tells why a daemon could not be asked, and then what is missing.
func (d disks) failure() error {
	err := d.err
	for _, a := range d.daemons {
		err = errors.Join(err, a.Err)
	}
	if err != nil && len(d.missing) > 0 {
		return fmt.Errorf("%w\n%s", err, strings.Join(d.missing, "\n"))
	}
	return err
}

func (d disks) print(out io.Writer, separator string) error {
	var lines []string
	for _, a := range d.daemons {
		switch {
		case a.Err != nil:
		case len(d.daemons) == 1:
			lines = append(lines, strings.TrimSuffix(a.Status.Report(), "\n"))
		default:
			lines = append(lines, a.Status.Brief())
		}
	}
	failure := d.failure()
	if failure == nil {
		lines = append(lines, d.missing...)
	}
	if len(lines) == 0 {
		return failure
	}
	_, err := fmt.Fprintf(out, "%s%s\n", separator, strings.Join(lines, "\n"))
	return errors.Join(failure, err)
}

func (d disks) printJSON(out, notes io.Writer) error {
	for _, a := range d.daemons {
		if a.Err == nil {
			if err := json.NewEncoder(out).Encode(a.Status); err != nil {
				return err
			}
		}
	}
	if err := d.failure(); err != nil {
		return err
	}
	for _, sentence := range d.missing {
		_, _ = fmt.Fprintln(notes, sentence)
	}
	return nil
}

// check prints the worst verdict, and the reasons for it.
func (d disks) check(out io.Writer) error {
	reasons := map[control.Verdict][]string{control.Critical: slices.Clone(d.missing)}
	judged := d.daemons
	if d.err != nil {
		judged = []control.Answer{{Err: d.err}}
	}
	for _, a := range judged {
		verdict, reason := a.Judge()
		reasons[verdict] = append(reasons[verdict], reason)
	}
	for _, verdict := range []control.Verdict{control.Critical, control.Unknown, control.Warning} {
		if len(reasons[verdict]) > 0 {
			_, _ = fmt.Fprintf(out, "%v: %s\n", verdict, oneLine(strings.Join(reasons[verdict], "; ")))
			return exitStatusError(verdict)
		}
	}
	_, err := fmt.Fprintf(out, "%v: %s\n", control.OK, oneLine(strings.Join(reasons[control.OK], "; ")))
	return err
}

// oneLine keeps text from ending a plugin's message, as a line break or a bar would.
var oneLine = strings.NewReplacer("\n  ", " ", "\n", " ", "|", `\x7c`).Replace
