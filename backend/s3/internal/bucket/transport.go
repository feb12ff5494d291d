package bucket

import (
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
	return s.Client.Do(request)
}

// leaveEncodingUnsigned leaves Accept-Encoding to the sender, since proxies rewrite it.
func leaveEncodingUnsigned(stack *middleware.Stack) error {
	_, _ = stack.Finalize.Remove("DisableAcceptEncodingGzip") // a request without that step signs none
	return nil
}
