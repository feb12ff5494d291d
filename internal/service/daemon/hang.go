package daemon

import "time"

// hangPatience is how long Linux lets a disk take over a request.
const hangPatience = 30 * time.Second

// hangLogger returns a report that logs when the storage begins to hang, and when that
// is over. It is no part of check, which may hang with the storage.
func (d *daemon) hangLogger() func(bool) {
	hung := false
	return func(bool) {
		d.mu.Lock()
		vol := d.volume
		d.mu.Unlock()
		if vol == nil {
			return
		}
		err := vol.Hung(hangPatience)
		switch {
		case err != nil && !hung:
			d.log.Error("the storage hangs; clients may have to wait, and nothing is lost while the daemon runs", "error", err)
		case err == nil && hung:
			d.log.Info("the storage answers again")
		}
		hung = err != nil
	}
}
