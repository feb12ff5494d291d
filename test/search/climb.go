package main

import (
	"math"
	"math/rand/v2"
	"slices"
)

// A finding is a recipe with its score.
type finding struct {
	recipe
	score float64
}

// climb looks for the recipe of the highest score, and tries so many. It spends
// a quarter of them on random recipes, and the rest on changes to the best so far.
// Scores are positive, and one below floor need not be exact.
func climb(random *rand.Rand, tries int, score func(r recipe, floor float64) float64) finding {
	var best finding
	for try := range tries {
		var r recipe
		if try <= tries/4 {
			r = randomRecipe(random)
		} else {
			r = best.changed(random)
		}
		if s := score(r, best.score); s >= best.score {
			best = finding{r, s}
		}
	}
	return best
}

func randomRecipe(random *rand.Rand) recipe {
	r := recipe{BlockPages: 1 << random.IntN(7), Seed: random.Uint64N(1000)}
	for range 1 + random.IntN(maxSources) {
		r.Sources = append(r.Sources, randomSource(random, r.BlockPages))
	}
	return r
}

func randomSource(random *rand.Rand, blockPages int) source {
	between := func(low, high float64) float64 { return rounded(low * math.Pow(high/low, random.Float64())) }
	size := float64(blockPages)
	return source{
		Size:      oneOf(random, between(minSize, maxSize), between(0.5, 1.25), 1),
		Footprint: oneOf(random, 1, blockPages, int(between(1, size+1))),
		Request:   oneOf(random, 1, blockPages, int(between(1, size+1))),
		Order:     oneOf(random, orders...),
		Drift:     oneOf(random, 0, 1, between(1.0/256, 1), between(1.0/256, 1)),
		Shift:     oneOf(random, 0, 0, int(between(2, maxShift))),
		Turn:      between(minTurn, maxTurn),
	}.within(blockPages)
}

// changed returns a copy that differs a little.
func (r recipe) changed(random *rand.Rand) recipe {
	r.Sources = slices.Clone(r.Sources)
	for range 1 + random.IntN(2) {
		i, fresh := random.IntN(len(r.Sources)), randomSource(random, r.BlockPages)
		s, factor := &r.Sources[i], math.Exp(random.NormFloat64()*oneOf(random, 0.03, 0.2, 1))
		switch random.IntN(12) {
		case 0, 1, 2:
			s.Size = rounded(s.Size * factor)
		case 3, 4:
			s.Turn = rounded(s.Turn * factor)
		case 5:
			s.Drift = oneOf(random, rounded(s.Drift*factor), fresh.Drift)
		case 6:
			s.Shift = fresh.Shift
		case 7:
			s.Order = fresh.Order
		case 8:
			s.Footprint = oneOf(random, s.Footprint-1, s.Footprint+1, fresh.Footprint)
		case 9:
			s.Request = fresh.Request
		case 10:
			r.BlockPages = min(max(oneOf(random, r.BlockPages/2, r.BlockPages*2), 1), maxBlockPages)
		case 11:
			if count := len(r.Sources); count == 1 || count < maxSources && random.IntN(2) == 0 {
				r.Sources = append(r.Sources, fresh)
			} else {
				r.Sources = slices.Delete(r.Sources, i, i+1)
			}
		}
	}
	for i, s := range r.Sources {
		r.Sources[i] = s.within(r.BlockPages)
	}
	return r
}

func oneOf[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// rounded keeps a recipe short in print.
func rounded(x float64) float64 { return math.Round(x*1e4) / 1e4 }
