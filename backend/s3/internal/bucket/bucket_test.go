package bucket

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"coalesced/test/s3test"
)

func TestWhereTheBucketIsNamed(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", "1")
		_, _ = w.Write([]byte(r.Host + r.URL.Path))
	}))
	defer server.Close()
	address := server.Listener.Addr().String()
	named := strings.Replace(address, "127.0.0.1", "localhost", 1)
	for _, c := range []struct {
		host, bucket string
		hostStyle    bool
		want         string
	}{
		{named, "disks", false, named + "/disks/key"},
		{named, "disks", true, "disks." + named + "/key"},
		{address, "disks", true, "--s3-host-style needs a host name"},
		{named, "My_Disks", true, "--s3-host-style needs a bucket"},
	} {
		for _, entry := range os.Environ() {
			if name, _, _ := strings.Cut(entry, "="); strings.HasPrefix(name, "AWS_") {
				t.Setenv(name, "")
			}
		}
		for _, entry := range (&s3test.Server{AccessKey: "throw", SecretKey: "away"}).Environ("http://" + c.host) {
			name, value, _ := strings.Cut(entry, "=")
			t.Setenv(name, value)
		}
		var got []byte
		b, err := Open(t.Context(), c.bucket, c.hostStyle, time.Minute, slog.New(slog.DiscardHandler))
		if err == nil {
			// No name is looked up: every one leads to the server.
			b.web.Transport = &http.Transport{DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
				return new(net.Dialer).DialContext(ctx, network, address)
			}}
			got, _, err = b.ReadAll(t.Context(), "key", 100)
			b.Close()
		}
		if err != nil {
			got = []byte(err.Error())
		}
		if !strings.HasPrefix(string(got), c.want) {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}
