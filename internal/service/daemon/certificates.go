package daemon

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"time"

	"coalesced/internal/service/config"
)

// certificate is the time in which a file of the TLS settings is of use.
type certificate struct {
	setting, path string
	from, until   time.Time
}

// readCertificates leaves it to the loading of the settings to refuse a bad file.
// Of a chain only the first counts, and of authorities any one will do.
func readCertificates(cfg *config.Config) (found []certificate) {
	for _, file := range []struct {
		setting, path string
		authorities   bool
	}{
		{"tls-cert", cfg.TLSCert, false}, {"tls-client-ca", cfg.TLSClientCA, true},
		{"upstream-cert", cfg.UpstreamCert, false}, {"upstream-ca", cfg.UpstreamCA, true},
	} {
		if info, err := os.Stat(file.path); err != nil || !info.Mode().IsRegular() {
			continue // a pipe can be read only once
		}
		c := certificate{setting: file.setting, path: file.path}
		text, _ := os.ReadFile(file.path)
		for block, rest := pem.Decode(text); block != nil && (file.authorities || c.until.IsZero()); block, rest = pem.Decode(rest) {
			parsed, err := x509.ParseCertificate(block.Bytes)
			if err != nil {
				continue
			}
			if c.until.IsZero() || parsed.NotBefore.Before(c.from) {
				c.from = parsed.NotBefore
			}
			if parsed.NotAfter.After(c.until) {
				c.until = parsed.NotAfter
			}
		}
		if !c.until.IsZero() {
			found = append(found, c)
		}
	}
	return found
}

func certificateWarnings(certificates []certificate, now time.Time) (warnings []string) {
	for _, c := range certificates {
		switch {
		case now.After(c.until):
			warnings = append(warnings, fmt.Sprintf("the certificate %q (%s) expired at %s, so new connections fail: renew it, and restart the daemon",
				c.path, c.setting, c.until.Format(time.RFC3339)))
		case now.Before(c.from):
			warnings = append(warnings, fmt.Sprintf("the certificate %q (%s) is not valid until %s, so new connections fail: check this machine's clock",
				c.path, c.setting, c.from.Format(time.RFC3339)))
		}
	}
	return warnings
}
