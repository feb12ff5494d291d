package s3test

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"testing/iotest"

	"golang.org/x/sync/errgroup"
)

// Proxy stands between a client and a Server.
type Proxy struct {
	URL string

	server   *Server
	listener *httptest.Server

	mu     sync.Mutex
	rule   Rule
	counts Counts
}

// Rule answers a request, as a rule by calling its Send. Rules run in parallel.
type Rule func(*Request) Answer

// Counts are the requests that a Proxy has received.
type Counts struct {
	Puts      int64 `json:"puts"`
	Gets      int64 `json:"gets"`
	Deletes   int64 `json:"deletes"` // one for each bulk request
	Lists     int64 `json:"lists"`
	BytesUp   int64 `json:"bytes_up"`
	BytesDown int64 `json:"bytes_down"`
}

// NewProxy speaks TLS if it is given a certificate.
func (s *Server) NewProxy(certificates ...tls.Certificate) *Proxy {
	p := &Proxy{server: s}
	p.listener = httptest.NewUnstartedServer(http.HandlerFunc(p.serve))
	p.listener.Config.ErrorLog = log.New(io.Discard, "", 0)
	if len(certificates) > 0 {
		p.listener.TLS = &tls.Config{Certificates: certificates}
		p.listener.StartTLS()
	} else {
		p.listener.Start()
	}
	p.URL = p.listener.URL
	return p
}

// Close waits for running rules.
func (p *Proxy) Close() { p.listener.Close() }

// Follow sets the rule for later requests. nil passes them on.
func (p *Proxy) Follow(rule Rule) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.rule = rule
}

// TakeCounts returns those since the last call.
func (p *Proxy) TakeCounts() (c Counts) {
	p.mu.Lock()
	defer p.mu.Unlock()
	c, p.counts = p.counts, Counts{}
	return c
}

func (p *Proxy) serve(w http.ResponseWriter, in *http.Request) {
	body, err := io.ReadAll(in.Body)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	_, key, _ := strings.Cut(in.URL.Path[1:], "/")
	r := &Request{Method: in.Method, Key: key, Header: in.Header, Body: body, server: p.server, host: in.Host, target: in.RequestURI}
	r.Header.Del("Expect")

	p.mu.Lock()
	rule := p.rule
	switch p.counts.BytesUp += int64(len(body)); {
	case r.Method == http.MethodPut:
		p.counts.Puts++
	case r.Method == http.MethodDelete || r.Method == http.MethodPost:
		p.counts.Deletes++
	case key == "":
		p.counts.Lists++
	default:
		p.counts.Gets++
	}
	p.mu.Unlock()

	if rule == nil {
		rule = (*Request).Send
	}
	answer := rule(r)
	if answer.Status == 0 {
		panic(http.ErrAbortHandler)
	}
	p.mu.Lock()
	p.counts.BytesDown += int64(len(answer.Body))
	p.mu.Unlock()
	maps.Copy(w.Header(), answer.Header)
	w.WriteHeader(answer.Status)
	_, _ = w.Write(answer.Body) // the client may have left
}

// Request is a whole one, which can be sent at any time and any number of times.
type Request struct {
	Method string
	Key    string // empty for a listing
	Header http.Header
	Body   []byte

	server       *Server
	host, target string
}

var blockKey = regexp.MustCompile(`/(b[0-9a-f]{7}-[0-9a-f]{8}-)?[0-9a-f]{16}$`)

// IsForBlock reports whether the key is that of a disk's block.
func (r *Request) IsForBlock() bool { return blockKey.MatchString(r.Key) }

// IsChange reports whether the request is a PUT or a DELETE.
func (r *Request) IsChange() bool { return r.Method == http.MethodPut || r.Method == http.MethodDelete }

// Send passes the request on, with its client's signature.
func (r *Request) Send() Answer { return r.sendBody(bytes.NewReader(r.Body)) }

// SendHalf cuts the connection to the server in the middle of the body.
func (r *Request) SendHalf() Answer {
	return r.sendBody(io.MultiReader(bytes.NewReader(r.Body[:len(r.Body)/2]), iotest.ErrReader(io.ErrClosedPipe)))
}

func (r *Request) sendBody(body io.Reader) Answer {
	out, err := http.NewRequest(r.Method, r.server.Endpoint+r.target, body)
	if err != nil {
		return Answer{}
	}
	out.Host, out.Header, out.ContentLength = r.host, r.Header.Clone(), int64(len(r.Body))
	return r.server.send(out)
}

// SendWithout passes the request on as a server would see it that ignores some headers.
func (r *Request) SendWithout(names ...string) Answer {
	header := r.Header.Clone()
	for _, name := range append(names, "Authorization", "Content-Length", "X-Amz-Date") {
		header.Del(name)
	}
	if _, query, _ := strings.Cut(r.target, "?"); r.Key == "" {
		return r.server.Do(r.Method, "?"+query, header, nil)
	}
	return r.server.Do(r.Method, r.Key, header, r.Body)
}

// Refusal is an error as S3 gives it.
func Refusal(status int, code string) Answer {
	return Answer{Status: status, Body: fmt.Appendf(nil, "<Error><Code>%s</Code><Message>from the proxy</Message></Error>", code)}
}

// Saboteur is a network at its worst. It fails a share of all requests in every way,
// and keeps each change that it has seen, to send it again later.
type Saboteur struct {
	mu     sync.Mutex
	random *rand.Rand
	kept   []*Request
	faults [5]int
}

// NewSaboteur makes the same choices for the same seed and order of requests.
func NewSaboteur(seed uint64) *Saboteur { return &Saboteur{random: rand.New(rand.NewPCG(seed, 0))} }

// Rule is for Follow.
func (s *Saboteur) Rule(r *Request) Answer {
	s.mu.Lock()
	fault, earlier := s.random.IntN(30), (*Request)(nil)
	if len(s.kept) > 0 && s.random.IntN(2) == 0 {
		earlier = s.kept[len(s.kept)-1-s.random.IntN(min(40, len(s.kept)))]
	}
	if r.IsChange() && !strings.Contains(r.Key, ".probe-") {
		s.kept = append(s.kept, r)
	}
	if fault < len(s.faults) {
		s.faults[fault]++
	}
	s.mu.Unlock()

	if earlier != nil {
		earlier.Send()
	}
	switch fault {
	case 0:
		return Answer{} // held
	case 1:
		return Refusal(http.StatusServiceUnavailable, "SlowDown")
	case 2:
		r.Send()
		return Refusal(http.StatusInternalServerError, "InternalError")
	case 3:
		r.SendHalf()
		return Answer{}
	case 4:
		answer := r.Send()
		if answer.Body = answer.Body[:len(answer.Body)/2]; len(answer.Body) == 0 {
			return Answer{}
		}
		return answer
	}
	return r.Send()
}

// RepeatAll sends every change again, in a random order.
func (s *Saboteur) RepeatAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	var sends errgroup.Group
	sends.SetLimit(16)
	for _, i := range s.random.Perm(len(s.kept)) {
		sends.Go(func() error { s.kept[i].Send(); return nil })
	}
	_ = sends.Wait()
}

// Faults counts each kind so far.
func (s *Saboteur) Faults() []int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return append([]int(nil), s.faults[:]...)
}
