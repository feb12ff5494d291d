package daemon

import (
	"context"
	"os"
	"os/signal"
	"syscall"
)

// handleSignals returns a context that the first signal to stop ends. No signal
// that it handles ends the process, since the buffer would go with it.
func (d *daemon) handleSignals(ctx context.Context) context.Context {
	ctx, stop := context.WithCancel(ctx)
	// Go ends a program whose log goes to a closed pipe, unless told otherwise.
	signal.Ignore(syscall.SIGPIPE)
	stops, hangUps := make(chan os.Signal, 1), make(chan os.Signal, 1)
	signal.Notify(stops, syscall.SIGTERM, syscall.SIGINT, syscall.SIGQUIT)
	signal.Notify(hangUps, syscall.SIGHUP)
	go func() {
		for range hangUps {
			d.log.Info("SIGHUP is ignored: settings are read only at the start")
		}
	}()
	go func() {
		<-stops
		stop()
		for range stops {
			s := d.status()
			d.log.Warn("already stopping; SIGKILL would end the drain, and lose what is not durable",
				"dirty_bytes", s.DirtyBytes, "not_durable_bytes", s.NotDurableBytes, "pid", s.PID)
		}
	}()
	return ctx
}
