// Package s3test gives tests and benchmarks a real S3 server on loopback, and a
// proxy before it that counts requests and can misbehave.
package s3test

import (
	"bytes"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	signer "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"coalesced/test/testenv"
)

// Bucket is the one that a Server has.
const Bucket = "test"

// Server is a running scripts/s3-server.
type Server struct {
	Endpoint, AccessKey, SecretKey string

	dir      string
	web      *http.Client
	lifeline io.Closer
	exited   chan struct{}
}

// The server ends when its input does, so also if this process is killed.
const supervisor = `"$0" "$1" "$2" >/dev/null 2>"$1.log" & server=$!
exec 3<&0; { cat <&3; kill $server; } >/dev/null 2>&1 &
wait $server; status=$?; rm -rf "$1"; ((status != 0)) || rm -rf "${1%/*}"`

// Start runs script, which is scripts/s3-server, and waits until it is ready.
func Start(script string) (s *Server, err error) {
	for range 3 { // a port may be taken
		if s, err = start(script, 20000+rand.IntN(10000)); err == nil {
			break
		}
	}
	return s, err
}

func start(script string, port int) (*Server, error) {
	parent, err := os.MkdirTemp("/tmp", "s3") // it holds sockets, so its path must be short
	if err != nil {
		return nil, err
	}
	s := &Server{dir: filepath.Join(parent, "ceph"), exited: make(chan struct{})}
	s.web = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 256, DisableCompression: true}}
	cmd := exec.Command("bash", "-c", supervisor, script, s.dir, strconv.Itoa(port))
	if s.lifeline, err = cmd.StdinPipe(); err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(parent))
	}
	go func() {
		_ = cmd.Wait() // the log says why
		close(s.exited)
	}()
	for {
		if exports, err := os.ReadFile(filepath.Join(s.dir, "env")); err == nil {
			value := func(name string) string {
				_, rest, _ := strings.Cut(string(exports), "export "+name+"=")
				return strings.Fields(rest)[0]
			}
			s.Endpoint, s.AccessKey, s.SecretKey = value("AWS_ENDPOINT_URL"), value("AWS_ACCESS_KEY_ID"), value("AWS_SECRET_ACCESS_KEY")
			return s, nil
		}
		select {
		case <-s.exited:
			log, _ := os.ReadFile(s.dir + ".log")
			return nil, errors.Join(fmt.Errorf("%s did not start: %s", script, log), os.RemoveAll(parent))
		case <-time.After(50 * time.Millisecond):
		}
	}
}

// Stop returns once the server and its objects are gone.
func (s *Server) Stop() {
	s.web.CloseIdleConnections()
	_ = s.lifeline.Close()
	<-s.exited
}

var shared = sync.OnceValues(func() (*Server, error) {
	name := "/scripts/s3-server"
	if os.Getenv("COALESCED_S3") != "" {
		name += "-other"
	}
	for root := "."; len(root) < 30; root = filepath.Join(root, "..") {
		if script, err := exec.LookPath(root + name); err == nil {
			return Start(script)
		}
	}
	return nil, errors.New("scripts/s3-server is not above the working folder")
})

// Shared returns a server that lasts as long as the process. It is a Ceph, unless COALESCED_S3
// names one of scripts/s3-server-other.
func Shared(t testing.TB) *Server {
	t.Helper()
	testenv.Need(t, "ceph", "ceph-mon", "ceph-osd", "radosgw", "radosgw-admin", "curl")
	s, err := shared()
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// NewPrefix returns one that is not in use.
func NewPrefix() string { return fmt.Sprintf("disks/%016x", rand.Uint64()) }

// Environ returns this process's environment for a client of endpoint, with no
// other source of settings, credentials or proxies left in it.
func (s *Server) Environ(endpoint string) (env []string) {
	for _, entry := range os.Environ() {
		name, _, _ := strings.Cut(strings.ToUpper(entry), "=")
		if !strings.HasPrefix(name, "AWS_") && !strings.HasPrefix(name, "BOTO_") && !strings.HasSuffix(name, "_PROXY") {
			env = append(env, entry)
		}
	}
	none := filepath.Join(s.dir, "none")
	return append(env, "AWS_ENDPOINT_URL="+endpoint, "AWS_ACCESS_KEY_ID="+s.AccessKey, "AWS_SECRET_ACCESS_KEY="+s.SecretKey,
		"AWS_REGION=us-east-1", "AWS_DEFAULT_REGION=us-east-1", "AWS_EC2_METADATA_DISABLED=true",
		"AWS_CONFIG_FILE="+none, "AWS_SHARED_CREDENTIALS_FILE="+none, "AWS_CREDENTIAL_FILE="+none, "BOTO_CONFIG="+none)
}

// PluginArguments returns those that make nbdkit serve a disk with its S3 plugin. It
// also needs Environ. Without the filters the plugin refuses large objects, and
// ignores a zero of part of one.
func PluginArguments(endpoint, prefix string, size, blockSize int64) []string {
	return []string{
		"--filter=blocksize-policy", "--filter=nozero", "S3", "endpoint-url=" + endpoint, "bucket=" + Bucket, "key=" + prefix,
		fmt.Sprint("size=", size), fmt.Sprint("object-size=", blockSize),
		"blocksize-minimum=512", fmt.Sprint("blocksize-preferred=", blockSize), "blocksize-maximum=32M",
	}
}

// Answer is an HTTP response. The zero value is a connection that was cut.
type Answer struct {
	Status int
	Header http.Header
	Body   []byte
}

// Do signs and sends a request for a key of the Bucket, which may end in a query.
func (s *Server) Do(method, key string, header http.Header, body []byte) Answer {
	request, err := http.NewRequest(method, s.Endpoint+"/"+Bucket+"/"+key, bytes.NewReader(body))
	if err != nil {
		return Answer{}
	}
	maps.Copy(request.Header, header)
	const unsigned = "UNSIGNED-PAYLOAD"
	request.Header.Set("X-Amz-Content-Sha256", unsigned)
	keys := aws.Credentials{AccessKeyID: s.AccessKey, SecretAccessKey: s.SecretKey}
	if signer.NewSigner().SignHTTP(context.Background(), keys, request, unsigned, "s3", "us-east-1", time.Now(),
		func(o *signer.SignerOptions) { o.DisableURIPathEscaping = true }) != nil {
		return Answer{}
	}
	return s.send(request)
}

func (s *Server) send(request *http.Request) Answer {
	response, err := s.web.Do(request)
	if err != nil {
		return Answer{}
	}
	defer response.Body.Close() //nolint:errcheck // only read
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return Answer{}
	}
	return Answer{response.StatusCode, response.Header, body}
}

// Keys lists those that start with prefix.
func (s *Server) Keys(prefix string) (keys []string, err error) {
	for after := ""; ; after = keys[len(keys)-1] {
		answer := s.Do(http.MethodGet, "?"+url.Values{"prefix": {prefix}, "marker": {after}}.Encode(), nil, nil)
		var page struct {
			Keys        []string `xml:"Contents>Key"`
			IsTruncated bool
		}
		if answer.Status != http.StatusOK || xml.Unmarshal(answer.Body, &page) != nil {
			return nil, fmt.Errorf("listing %q: status %d: %s", prefix, answer.Status, answer.Body)
		}
		if keys = append(keys, page.Keys...); !page.IsTruncated {
			return keys, nil
		}
	}
}
