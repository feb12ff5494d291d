package nbdserver_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"os"

	"coalesced/nbdserver"
)

// fileDevice adds the one method that a file lacks.
type fileDevice struct{ *os.File }

func (f fileDevice) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

// Serve a file on a loopback port, then stop without losing a write.
func Example() {
	file, err := os.CreateTemp("", "disk")
	if err != nil {
		log.Fatal(err)
	}
	if err := file.Truncate(1 << 20); err != nil {
		log.Fatal(err)
	}

	server, err := nbdserver.New(fileDevice{file}, nbdserver.Options{Name: "disk"})
	if err != nil {
		log.Fatal(err)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	served := make(chan error)
	go func() { served <- server.Serve(listener) }()

	// Clients can now attach nbd://127.0.0.1:PORT/disk.

	fmt.Println("shut down:", server.Shutdown(context.Background()))
	fmt.Println("served:", <-served)
	fmt.Println("synced:", file.Sync())
	_ = file.Close()
	_ = os.Remove(file.Name())
	// Output:
	// shut down: <nil>
	// served: <nil>
	// synced: <nil>
}
