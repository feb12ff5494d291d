package s3

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"coalesced/test/s3test"
)

// A file of variables may have quotes or CRLF, which not every reader of it removes.
func TestQuotesAndSpacesAroundSettingsAreForgiven(t *testing.T) {
	r := newRig(t)
	proxy := r.newProxy()
	for _, around := range [][2]string{{"", "\r"}, {" ", " \n"}, {`"`, "\"\r"}, {"'", "'"}} {
		set := func(name, value string) string { return name + "=" + around[0] + value + around[1] }
		s, err := r.openWith(proxy.URL, r.uri(), Options{Size: testSize}, set("AWS_ENDPOINT_URL", proxy.URL+"/"), set("AWS_REGION", "us-east-1"),
			set("AWS_ACCESS_KEY_ID", r.server.AccessKey), set("AWS_SECRET_ACCESS_KEY", r.server.SecretKey))
		r.must(err)
		r.must(errors.Join(s.Start(t.Context()), s.Close()))
	}
}

func TestASlipInASettingIsNamed(t *testing.T) {
	t.Parallel()
	const endpoint = "AWS_ENDPOINT_URL="
	noKeys := []string{"AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY="}
	text := filepath.Join(t.TempDir(), "hush")
	if err := os.WriteFile(text, []byte("AWS_ACCESS_KEY_ID=hush\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		env  []string // HOST stands for the server's address
		want string
	}{
		"no scheme":           {[]string{endpoint + "HOST"}, "AWS_ENDPOINT_URL must start with https:// or http://"},
		"another scheme":      {[]string{endpoint + "s3://HOST"}, "AWS_ENDPOINT_URL must start with https:// or http://"},
		"a bad port":          {[]string{endpoint + "http://HOSThush"}, "AWS_ENDPOINT_URL is not a URL"},
		"keys in the URL":     {[]string{endpoint + "http://key:hush@HOST"}, "AWS_ENDPOINT_URL takes no key"},
		"a bucket in the URL": {[]string{endpoint + "http://HOST/" + s3test.Bucket}, "AWS_ENDPOINT_URL must not end in the bucket's name"},
		"a region's title":    {[]string{"AWS_REGION=US East (hush)"}, "AWS_REGION"},
		"no secret key":       {noKeys[1:], "AWS_SECRET_ACCESS_KEY is not set"},
		"no access key":       {noKeys[:1], "AWS_ACCESS_KEY_ID is not set"},
		"a wrong secret key":  {[]string{"AWS_SECRET_ACCESS_KEY=hush"}, "AWS_SECRET_ACCESS_KEY"},
		"a wrong access key":  {[]string{"AWS_ACCESS_KEY_ID=hush"}, "AWS_ACCESS_KEY_ID"},
		"no file of keys":     {append(noKeys, "AWS_SHARED_CREDENTIALS_FILE="+text+".gone"), "AWS_SHARED_CREDENTIALS_FILE cannot be read: no such file"},
		"a file of variables": {append(noKeys, "AWS_SHARED_CREDENTIALS_FILE="+text), "AWS_SHARED_CREDENTIALS_FILE has no keys"},
		"no authorities":      {[]string{"AWS_CA_BUNDLE=" + text + ".gone"}, "AWS_CA_BUNDLE cannot be read: no such file"},
		"not authorities":     {[]string{"AWS_CA_BUNDLE=" + text}, "AWS_CA_BUNDLE has no certificate"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			proxy := r.newProxy()
			var env []string
			for _, entry := range c.env {
				env = append(env, strings.Replace(entry, "HOST", strings.TrimPrefix(proxy.URL, "http://"), 1))
			}
			_, err := r.openWith(proxy.URL, r.uri(), Options{Size: testSize}, env...)
			r.wantError(err, c.want)
			for _, secret := range []string{"hush", "127.0.0.1", r.server.AccessKey, r.server.SecretKey} {
				if strings.Contains(err.Error(), secret) {
					t.Errorf("%q shows %q", err, secret)
				}
			}
		})
	}
}
