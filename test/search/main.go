// Search looks for inputs on which a scheduler takes many more operations than
// the best classic rule. It generates loops, scans, drifting and shifting hot
// sets and mixtures of them, and climbs toward the worst ratio:
//
//	make search ARGS='-seed 2 -climbs 10'
//
// Each climb prints its ratio, both counts and its recipe. Equal flags give equal output.
// Given files of such recipes, one to a line, it measures those instead:
//
//	make search ARGS='-k 1024 test/search/testdata/worst.jsonl'
package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"math"
	"math/rand/v2"
	"os"
	"strings"

	"coalesced/scheduler/online"
)

// maxPageWrites keeps an input within a few hundred MiB.
const maxPageWrites = 1 << 25

type search struct {
	rule                      string
	rivals                    []string
	k, buffers, climbs, tries int
	seed                      uint64
}

var defaults = search{
	rule: online.Default, rivals: []string{"fifo", "lru", "bplru", "wow", "largest"},
	k: 64, buffers: 200, climbs: 20, tries: 400, seed: 1,
}

func main() {
	log.SetFlags(0)
	s := defaults
	flag.StringVar(&s.rule, "scheduler", s.rule, "the rule under test")
	flag.IntVar(&s.k, "k", s.k, "pages in the buffer")
	flag.IntVar(&s.buffers, "buffers", s.buffers, "length of an input, in buffers")
	flag.IntVar(&s.climbs, "climbs", s.climbs, "number of climbs")
	flag.IntVar(&s.tries, "tries", s.tries, "inputs in each climb")
	flag.Uint64Var(&s.seed, "seed", s.seed, "seed of the search")
	rivals := flag.String("against", strings.Join(s.rivals, ","), "the rules whose best it is compared with")
	flag.Parse()
	s.rivals = strings.Split(*rivals, ",")
	if err := s.run(os.Stdout, flag.Args()); err != nil {
		log.Fatal("search: ", err)
	}
}

func (s search) run(out io.Writer, files []string) error {
	if min(s.k, s.buffers, s.climbs, s.tries) < 1 || s.k > maxPageWrites/s.buffers {
		return fmt.Errorf("-k, -buffers, -climbs and -tries must be positive, and an input has at most %d pages", maxPageWrites)
	}
	for _, rule := range append([]string{s.rule}, s.rivals...) {
		if _, err := online.New(rule, online.Config{Pages: 1, BlockPages: 1}); err != nil {
			return err
		}
	}
	for _, path := range files {
		recipes, err := readRecipes(path)
		if err != nil {
			return err
		}
		for _, r := range recipes {
			if err := s.report(out, r); err != nil {
				return err
			}
		}
	}
	for i := 0; i < s.climbs && len(files) == 0; i++ {
		if err := s.report(out, climb(rand.New(rand.NewPCG(s.seed, uint64(i))), s.tries, s.scorer()).recipe); err != nil {
			return err
		}
	}
	return nil
}

// scorer gives the scores of one climb. Many a change to the leading recipe leaves
// its input as it was, and that is not run again.
func (s search) scorer() func(r recipe, floor float64) float64 {
	var leader input
	return func(r recipe, floor float64) float64 {
		in := r.input(s.k, s.buffers)
		if in.equal(leader) {
			return floor
		}
		ratio := s.ratio(in, floor)
		if ratio >= floor {
			leader = in
		}
		return ratio
	}
}

// ratio is the rule's operations over those of its best rival. If that is below
// floor, it is only some number below floor, which takes less time to find.
func (s search) ratio(in input, floor float64) float64 {
	ours := float64(in.operations(s.rule))
	_, best := in.best(int(min(ours/floor, maxPageWrites))+2, s.rivals)
	return ours / float64(best)
}

func (s search) report(out io.Writer, r recipe) error {
	text, err := json.Marshal(r)
	if err != nil {
		return err
	}
	in := r.input(s.k, s.buffers)
	ours := in.operations(s.rule)
	rival, best := in.best(math.MaxInt, s.rivals)
	_, err = fmt.Fprintf(out, "%.2f\t%d\t%s %d\t%s\n", float64(ours)/float64(best), ours, rival, best, text)
	return err
}

func readRecipes(path string) (recipes []recipe, err error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	for {
		var r recipe
		if err = decoder.Decode(&r); errors.Is(err, io.EOF) {
			return recipes, nil
		}
		if err == nil {
			err = r.check()
		}
		if err != nil {
			return nil, fmt.Errorf("%s, recipe %d: %w", path, len(recipes)+1, err)
		}
		recipes = append(recipes, r)
	}
}
