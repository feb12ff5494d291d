package bucket

// The library takes the settings as they come, and fails later without naming one.

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"regexp"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

var (
	regionName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9.-]*$`)
	hostLabel  = regexp.MustCompile(`^[a-z0-9][a-z0-9-]{1,61}[a-z0-9]$`)
)

// unwrap removes the quotes and line ends that a file of variables may leave around a value.
func unwrap(value string) string {
	value = strings.TrimSpace(value)
	if last := len(value) - 1; last > 0 && value[0] == value[last] && (value[0] == '"' || value[0] == '\'') {
		return value[1:last]
	}
	return value
}

// tidy corrects the slips in o whose meaning is certain, and refuses the others.
func tidy(o *s3.Options) error {
	o.Credentials = unwrappedKeys{o.Credentials}
	if o.Region = cmp.Or(unwrap(o.Region), "us-east-1"); !regionName.MatchString(o.Region) {
		return errors.New("AWS_REGION, or the profile's region, must be a name of letters, digits and hyphens")
	}
	if o.BaseEndpoint == nil {
		return nil
	}
	o.BaseEndpoint = new(unwrap(*o.BaseEndpoint))
	if scheme, _, _ := strings.Cut(strings.ToLower(*o.BaseEndpoint), "://"); scheme != "https" && scheme != "http" {
		return errors.New("the endpoint in AWS_ENDPOINT_URL must start with https:// or http://")
	}
	switch endpoint, err := url.Parse(*o.BaseEndpoint); {
	case err != nil || endpoint.Hostname() == "":
		return errors.New("the endpoint in AWS_ENDPOINT_URL is not a URL: give https://HOST or https://HOST:PORT")
	case endpoint.User != nil || endpoint.RawQuery != "":
		return errors.New("the endpoint in AWS_ENDPOINT_URL takes no key or parameter: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	return nil
}

// checkHostStyle refuses what would make the library go back to the path without a word.
// o must be tidy.
func checkHostStyle(o *s3.Options, bucket string) error {
	if endpoint, err := url.Parse(aws.ToString(o.BaseEndpoint)); err == nil && net.ParseIP(endpoint.Hostname()) != nil {
		return errors.New("--s3-host-style needs a host name in AWS_ENDPOINT_URL, and not an address")
	}
	if !hostLabel.MatchString(bucket) {
		return errors.New("--s3-host-style needs a bucket whose name has 3 to 63 small letters, digits and hyphens")
	}
	return nil
}

type unwrappedKeys struct{ aws.CredentialsProvider }

func (u unwrappedKeys) Retrieve(ctx context.Context) (aws.Credentials, error) {
	keys, err := u.CredentialsProvider.Retrieve(ctx)
	keys.AccessKeyID, keys.SecretAccessKey, keys.SessionToken = unwrap(keys.AccessKeyID), unwrap(keys.SecretAccessKey), unwrap(keys.SessionToken)
	return keys, err
}

// readNamed reads the file that a variable names. Its error does not hold the path.
func readNamed(variable string) ([]byte, error) {
	text, err := os.ReadFile(os.Getenv(variable))
	if err != nil {
		return nil, fmt.Errorf("the file in %s cannot be read: %s", variable, errors.Unwrap(err).Error())
	}
	return text, nil
}

// explainLoad says why the library could not load the settings.
func explainLoad(err error) error {
	if _, missing := errors.AsType[config.SharedConfigProfileNotExistError](err); missing {
		return errors.New("the profile that AWS_PROFILE names does not exist")
	}
	if os.Getenv("AWS_CA_BUNDLE") != "" {
		if text, err := readNamed("AWS_CA_BUNDLE"); err != nil {
			return err
		} else if !x509.NewCertPool().AppendCertsFromPEM(text) {
			return errors.New("the file in AWS_CA_BUNDLE has no certificate in PEM form")
		}
	}
	return errors.New("the S3 settings are not valid: check the AWS_ variables and the profile")
}

// missingKeys returns the failure for when no source has keys, by the present environment.
func missingKeys() *failure {
	const access, secret, file = "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SHARED_CREDENTIALS_FILE"
	why := "set " + access + " and " + secret + ", or AWS_PROFILE"
	switch hasAccess, hasSecret := os.Getenv(access) != "", os.Getenv(secret) != ""; {
	case hasAccess && !hasSecret:
		why = secret + " is not set"
	case hasSecret && !hasAccess:
		why = access + " is not set"
	case os.Getenv(file) != "":
		if _, err := readNamed(file); err != nil {
			why = err.Error()
		} else {
			why = "the file in " + file + " has no keys for the profile; they go under a line such as [default]"
		}
	}
	return &failure{text: "no credentials were found: " + why, transient: true} // they may come from a service
}
