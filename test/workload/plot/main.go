// Plot draws how each rule's distance from the lower bound grows with the
// buffer on the generated workloads, and prints the figures:
//
//	go run ./test/workload/plot docs/design/worst-case.svg
package main

import (
	"fmt"
	"log"
	"os"
	"strconv"

	"coalesced/internal/simulate/chart"
	"coalesced/scheduler"
	"coalesced/test/workload"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 2 {
		log.Fatal("usage: plot FILE.svg")
	}
	if err := draw(os.Args[1]); err != nil {
		log.Fatal(err)
	}
}

func draw(path string) error {
	c := chart.Chart{
		Title:  "Each classic rule has inputs on which it falls ever further behind",
		XLabel: "buffer size k, in pages",
		YLabel: "block operations ÷ lower bound",
	}
	// Beyond this, slow-trickle outgrows the window of the lower bound, which then loosens.
	ks := []int{16, 64, 256, 1024, 4096}
	for _, k := range ks {
		c.X = append(c.X, chart.Tick{Value: float64(k), Label: strconv.Itoa(k)})
	}
	rules := []string{scheduler.Default}
	for _, w := range workload.All() {
		rules = append(rules, w.BadFor...)
	}
	for _, rule := range rules {
		c.Series = append(c.Series, chart.Series{Name: rule})
	}
	fmt.Println(rules)
	for _, w := range workload.All() {
		panel := chart.Panel{Title: w.Name, Y: make([][]float64, len(rules))}
		for _, k := range ks {
			ratios, err := w.Ratios(k, rules)
			if err != nil {
				return err
			}
			fmt.Printf("%s, k = %d: %.2f\n", w.Name, k, ratios)
			for i, ratio := range ratios {
				panel.Y[i] = append(panel.Y[i], ratio)
			}
		}
		c.Panels = append(c.Panels, panel)
	}
	svg, err := c.SVG()
	if err != nil {
		return err
	}
	return os.WriteFile(path, svg, 0o666)
}
