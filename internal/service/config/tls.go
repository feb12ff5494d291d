package config

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"

	"coalesced/backend"
)

// serverTLS loads the files for STARTTLS. It returns nil if TLS is off.
func (c *Config) serverTLS() (*tls.Config, error) {
	if c.TLSCert == "" {
		return nil, nil
	}
	own, err := c.loadPair("tls-cert", c.TLSCert, "tls-key", c.TLSKey)
	if err != nil {
		return nil, err
	}
	server := &tls.Config{Certificates: own, MinVersion: tls.VersionTLS12}
	if c.TLSClientCA != "" {
		server.ClientAuth = tls.RequireAndVerifyClientCert
		if server.ClientCAs, err = loadAuthorities(c.TLSClientCA); err != nil {
			return nil, c.blame("tls-client-ca", err)
		}
	}
	return server, nil
}

func (c *Config) upstreamTLS() (_ *tls.Config, err error) {
	if c.UpstreamCA == "" && c.UpstreamCert == "" {
		return nil, nil
	}
	if !backend.IsUpstreamURI(c.Backing) {
		return nil, c.blame("backing", errors.New("upstream certificates are set, but this is not an NBD URI"))
	}
	client := &tls.Config{MinVersion: tls.VersionTLS12}
	if c.UpstreamCA != "" {
		if client.RootCAs, err = loadAuthorities(c.UpstreamCA); err != nil {
			return nil, c.blame("upstream-ca", err)
		}
	}
	if c.UpstreamCert != "" {
		client.Certificates, err = c.loadPair("upstream-cert", c.UpstreamCert, "upstream-key", c.UpstreamKey)
	}
	return client, err
}

func (c *Config) loadPair(certName, certPath, keyName, keyPath string) ([]tls.Certificate, error) {
	cert, err := readText(certPath)
	if err != nil {
		return nil, c.blame(certName, err)
	}
	key, err := readText(keyPath)
	if err != nil {
		return nil, c.blame(keyName, err)
	}
	pair, err := tls.X509KeyPair([]byte(cert), []byte(key))
	if err != nil {
		return nil, c.blame(certName, fmt.Errorf("%q and %q are not a PEM certificate and its key: %w", certPath, keyPath, err))
	}
	return []tls.Certificate{pair}, nil
}

func loadAuthorities(path string) (*x509.CertPool, error) {
	pem, err := readText(path)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM([]byte(pem)) {
		return nil, fmt.Errorf("%q holds no PEM certificate", path)
	}
	return pool, nil
}
