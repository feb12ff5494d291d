package bucket

import (
	"bytes"
	"io"
	"net/http"

	"github.com/aws/smithy-go/middleware"
)

// sender sends the library's requests, once they are signed.
type sender struct{ *http.Client }

func (s sender) Do(request *http.Request) (*http.Response, error) {
	// The body's WriteTo method fails once the answer is in, and net/http then
	// closes a connection that is in use.
	if request.Body != nil && request.Body != http.NoBody {
		request.Body = struct{ io.ReadCloser }{request.Body}
	}
	request.Header.Set("Accept-Encoding", "identity")
	response, err := s.Client.Do(request)
	if err != nil {
		return nil, err
	}
	page, err := isPage(response)
	if page {
		err = pageFailure(response.StatusCode)
	}
	if err != nil {
		_ = response.Body.Close()
		return nil, err
	}
	return response, nil
}

// isPage reports whether an answer is meant for people, and so does not come from S3.
// An object is never one, whatever it holds. The body can still be read.
func isPage(response *http.Response) (bool, error) {
	failed := response.StatusCode >= http.StatusMultipleChoices
	if !failed && (response.Header.Get("ETag") != "" || response.Request.Method != http.MethodGet) {
		return false, nil
	}
	const enough = 512
	start, err := io.ReadAll(io.LimitReader(response.Body, enough))
	if err != nil {
		return false, err
	}
	response.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(start), response.Body), response.Body}
	text := bytes.ToLower(bytes.TrimSpace(bytes.TrimPrefix(start, []byte("\ufeff"))))
	return bytes.HasPrefix(text, []byte("<html")) || bytes.HasPrefix(text, []byte("<!doctype html")) || failed && len(text) > 0 && text[0] != '<', nil
}

// leaveEncodingUnsigned leaves Accept-Encoding to the sender, since proxies rewrite it.
func leaveEncodingUnsigned(stack *middleware.Stack) error {
	_, _ = stack.Finalize.Remove("DisableAcceptEncodingGzip") // a request without that step signs none
	return nil
}
