package bucket

import (
	"context"
	"crypto/tls"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"syscall"

	"github.com/aws/aws-sdk-go-v2/aws/retry"
	"github.com/aws/smithy-go"
	smithyhttp "github.com/aws/smithy-go/transport/http"
)

var (
	// ErrAbsent means that the bucket exists, may be read, and lacks the key.
	ErrAbsent = errors.New("there is no such object")
	// ErrUnavailable marks a failure that may pass.
	ErrUnavailable = errors.New("the object store is unavailable")
	// ErrChanged means that a request's condition does not hold.
	ErrChanged = errors.New("the object is not as expected")
	// ErrTooLong means that an object has more bytes than its reader allows.
	ErrTooLong = errors.New("the object is too long")
)

// failure is why a request failed, in words of our own: those of the library and
// of the server name hosts, regions and keys.
type failure struct {
	text      string
	status    int // 0 without an answer
	code      string
	transient bool
	cause     error // holds no secret
}

func (f *failure) Error() string { return f.text }
func (f *failure) Unwrap() error { return f.cause }

func (f *failure) Is(target error) bool { return f.transient && target == ErrUnavailable }

func malformed(what string) *failure {
	return &failure{text: "the server's answer " + what, transient: true}
}

var adviceByCode = map[string]string{
	"NoSuchBucket":                 "the bucket does not exist",
	"AccessDenied":                 "access is denied; the credentials must allow listing, reading, writing and deleting",
	"InvalidAccessKeyId":           "the server does not know the access key; check AWS_ACCESS_KEY_ID, and AWS_ENDPOINT_URL, without which the server is Amazon's",
	"SignatureDoesNotMatch":        "the secret key is wrong, or a proxy changes the requests; check AWS_SECRET_ACCESS_KEY",
	"ExpiredToken":                 "the credentials have expired",
	"RequestTimeTooSkewed":         "this machine's clock differs from the server's",
	"PermanentRedirect":            "the bucket is in another region; set AWS_REGION",
	"AuthorizationHeaderMalformed": "the bucket may be in another region; set AWS_REGION",
	"BadDigest":                    "the data was damaged on its way",
}

// fullCodes are how Ceph, MinIO and others say that a quota or their space is used up.
var fullCodes = map[string]bool{
	"QuotaExceeded": true, "XMinioAdminBucketQuotaExceeded": true, "XMinioStorageFull": true, "InsufficientCapacity": true,
}

// transientCodes come with a status that is otherwise final.
var transientCodes = map[string]bool{
	"RequestTimeout": true, "RequestTimeTooSkewed": true, "IncompleteBody": true, "BadDigest": true, "XAmzContentSHA256Mismatch": true,
	"ConditionalRequestConflict": true, "OperationAborted": true,
}

// isExpiry reports whether newer credentials would do.
func (f *failure) isExpiry() bool {
	return f.code == "ExpiredToken" || f.code == "TokenRefreshRequired"
}

func classify(err error) *failure {
	if f, ok := errors.AsType[*failure](err); ok {
		return f
	}
	response, ok := errors.AsType[*smithyhttp.ResponseError](err)
	if !ok || response.Response == nil || response.Response.Response == nil || response.HTTPStatusCode() < http.StatusMultipleChoices {
		return classifyUnanswered(err)
	}
	if isCutShort(response.Response.Response, err) {
		return malformed(fmt.Sprintf("with status %d is cut short", response.HTTPStatusCode()))
	}
	code := ""
	if api, ok := errors.AsType[smithy.APIError](err); ok {
		code = api.ErrorCode()
	}
	return refusal(response.HTTPStatusCode(), code)
}

// pageFailure is an answer from a proxy, or from a server that is not the object store.
func pageFailure(status int) *failure {
	f, advice := refusal(status, ""), "check AWS_ENDPOINT_URL, and any proxy before the server"
	switch status {
	case http.StatusBadRequest:
		advice = "check whether AWS_ENDPOINT_URL needs https, and any proxy before the server"
	case http.StatusRequestEntityTooLarge:
		advice = "a proxy limits the size of a request"
	}
	f.text = fmt.Sprintf("the server answered %d with a web page, as S3 never does: %s", status, advice)
	f.transient = f.transient || status < http.StatusMultipleChoices // a page may stand in during an outage
	return f
}

func refusal(status int, code string) *failure {
	f := &failure{status: status, code: code}
	f.text = fmt.Sprintf("the server answered %d %.40q", f.status, f.code)
	if advice := adviceByCode[f.code]; advice != "" {
		f.text += ": " + advice
	}
	switch {
	case f.status == http.StatusNotFound && f.code == "NoSuchKey":
		f.cause = ErrAbsent
	case f.status == http.StatusPreconditionFailed:
		f.cause = ErrChanged
	case fullCodes[f.code] || f.status == http.StatusInsufficientStorage:
		f.cause = syscall.ENOSPC
		f.text += ": the bucket is full or over its quota; raise the quota or delete other objects, and until then use --read-only"
	case f.status == http.StatusNotImplemented:
	default:
		_, throttled := retry.DefaultThrottleErrorCodes[f.code]
		f.transient = throttled || f.isExpiry() || f.status >= http.StatusInternalServerError || f.status == http.StatusTooManyRequests ||
			f.status == http.StatusRequestTimeout || transientCodes[f.code]
	}
	return f
}

// isCutShort reports whether an error's body, which says what its status means, ended early.
func isCutShort(response *http.Response, err error) bool {
	_, unread := errors.AsType[*smithy.DeserializationError](err)
	syntax, unparsed := errors.AsType[*xml.SyntaxError](err)
	// For a body that ends before its first element, the library makes up a code and a message.
	api, parsed := errors.AsType[smithy.APIError](err)
	text := http.StatusText(response.StatusCode)
	madeUp := parsed && api.ErrorMessage() == text && api.ErrorCode() == strings.ReplaceAll(text, " ", "")
	ambiguous := response.StatusCode == http.StatusBadRequest || response.StatusCode == http.StatusNotFound
	return unread || unparsed && syntax.Msg == io.ErrUnexpectedEOF.Error() || madeUp && ambiguous && response.ContentLength < 0
}

func classifyUnanswered(err error) *failure {
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return &failure{text: "the server's certificate is not trusted, or not for its name; AWS_CA_BUNDLE names a file of authorities"}
	}
	f := &failure{transient: true}
	_, unresolved := errors.AsType[*net.DNSError](err)
	_, sent := errors.AsType[*smithyhttp.RequestSendError](err)
	_, unreadable := errors.AsType[*smithy.DeserializationError](err)
	errno, hasErrno := errors.AsType[syscall.Errno](err)
	switch {
	case unresolved:
		f.text = "the endpoint's name cannot be resolved; check AWS_ENDPOINT_URL or, without one, AWS_REGION"
	case errors.Is(err, context.DeadlineExceeded):
		f.text = "the server did not answer in time"
	case hasErrno:
		f.text = "the endpoint cannot be reached: " + errno.Error()
	case errors.Is(err, http.ErrSchemeMismatch):
		f.text, f.transient = "the endpoint starts with https, and the server speaks plain HTTP", false
	case sent || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF):
		f.text = "the connection ended before the answer did"
	case unreadable:
		f.text = "the server's answer is not one of S3"
	default:
		f.text = "the request failed; check that the endpoint is a URL, and the region and the bucket's name"
	}
	return f
}
