package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"coalesced/internal/testenv"
)

func TestClientCertificatesGuardTheDisk(t *testing.T) {
	testenv.Need(t, "nbdinfo", "qemu-img", "openssl")
	trusted, stranger := newAuthority(t), newAuthority(t)
	serverFiles := issue(t, trusted, trusted, "server")
	right, wrong, none := issue(t, trusted, trusted, "client"), issue(t, stranger, trusted, "client"), t.TempDir()
	testenv.Run(t, "cp", filepath.Join(trusted, "ca-cert.pem"), none)

	contents := noise(1, 1<<20)
	flags := []string{
		"--backing", imageOf(t, contents), "--listen", "127.0.0.1:0",
		"--tls-cert", filepath.Join(serverFiles, "server-cert.pem"), "--tls-key", filepath.Join(serverFiles, "server-key.pem"),
	}
	try := func(s *server, what, certificates string, admit bool) {
		t.Helper()
		port := s.waitLog(`listen=127.0.0.1:(\d+)`)[1]
		uri, image := "nbd://127.0.0.1:"+port, "driver=nbd,host=127.0.0.1,port="+port
		copied := filepath.Join(t.TempDir(), "copy")
		convert := []string{"qemu-img", "convert", "--image-opts", "-O", "raw"}
		if certificates != "" {
			uri, image = "nbds://127.0.0.1:"+port, image+",tls-creds=tls"
			uri += "/?tls-certificates=" + certificates
			convert = append(convert, "--object", "tls-creds-x509,id=tls,endpoint=client,dir="+certificates)
		}
		for _, client := range [][]string{{"nbdinfo", uri}, append(convert, image, copied)} {
			if output, err := exec.Command(client[0], client[1:]...).CombinedOutput(); (err == nil) != admit {
				t.Fatalf("%s with %s: %v, want admitted: %v\n%s", client[0], what, err, admit, output)
			}
		}
		if admit {
			wantBytes(t, "the copy", readFile(t, copied), contents)
		}
	}

	s := startServer(t, append(flags, "--tls-client-ca", filepath.Join(trusted, "ca-cert.pem"))...)
	try(s, "no certificate", none, false)
	try(s, "a wrong certificate", wrong, false)
	try(s, "no TLS", "", false)
	try(s, "the right certificate", right, true)

	// The daemon can be such a client itself.
	front := startServer(t, "--backing", "nbds://"+s.waitLog(`listen=(\S+)`)[1], "--upstream-ca", filepath.Join(right, "ca-cert.pem"),
		"--upstream-cert", filepath.Join(right, "client-cert.pem"), "--upstream-key", filepath.Join(right, "client-key.pem"))
	testenv.Run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", front.uri, imageOf(t, contents))
	front.stop()
	s.stop()

	s = startServer(t, flags...)
	try(s, "no certificate, where none is asked for", none, true)
	try(s, "no TLS", "", false)
	s.stop()
}

// makeCertificate writes ROLE-cert.pem and ROLE-key.pem into a new folder, under
// the names that libnbd and QEMU look for.
func makeCertificate(t *testing.T, role string, options ...string) string {
	t.Helper()
	dir := filepath.Dir(testenv.SocketPath(t)) // needs no escaping in a URI
	testenv.Run(t, "openssl", append([]string{
		"req", "-config", os.DevNull, "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "1", "-subj", "/CN=" + role,
		"-keyout", filepath.Join(dir, role+"-key.pem"), "-out", filepath.Join(dir, role+"-cert.pem"),
	}, options...)...)
	return dir
}

// newAuthority's certificates all have one name, so that a client offers a wrong
// certificate rather than none.
func newAuthority(t *testing.T) string {
	t.Helper()
	return makeCertificate(t, "ca", "-addext", "basicConstraints=critical,CA:TRUE", "-addext", "keyUsage=keyCertSign")
}

// issue returns a folder with a certificate from signer, that trusts peer.
func issue(t *testing.T, signer, peer, role string) string {
	t.Helper()
	dir := makeCertificate(t, role, "-CA", filepath.Join(signer, "ca-cert.pem"), "-CAkey", filepath.Join(signer, "ca-key.pem"),
		"-addext", "basicConstraints=critical,CA:FALSE", "-addext", "extendedKeyUsage="+role+"Auth", "-addext", "subjectAltName=IP:127.0.0.1")
	authorities := readFile(t, filepath.Join(peer, "ca-cert.pem"))
	if signer != peer { // QEMU checks its own certificate before it connects
		authorities = append(authorities, readFile(t, filepath.Join(signer, "ca-cert.pem"))...)
	}
	must(t, os.WriteFile(filepath.Join(dir, "ca-cert.pem"), authorities, 0o600))
	return dir
}
