package online

import (
	"math"
	"slices"
)

// The forecast's time is in ticks, and passes in steps: see overwritesPerStep.
// A buffer of k steps is ticksPerBuffer.
const (
	ticksPerBuffer = 1 << tickBits
	tickBits       = 9
	// Ages are counted in ranges, which double in length after every rangesPerOctave.
	rangesPerOctave = 2
	ageOctaves      = 18
	ageRanges       = ageOctaves * rangesPerOctave
	maxAge          = rangesPerOctave<<ageOctaves - rangesPerOctave - 1
	// stepsPerRange is the number of ages in a range that have a worth of their own.
	stepsPerRange = 2
)

const (
	// classBits is the length of a class: see history.classify.
	classBits = 8
	// priorWeight is the number of observations that a coarser estimate is worth.
	priorWeight = 4
	// evenChance is a chance of one half in an octave, as that of one range.
	evenChance = 1 - 1/math.Sqrt2
	// maxObservations is how many of them an estimate remembers.
	maxObservations = 2000
	// Once warmed up, refits are two buffers of visits apart, within these limits.
	minRefitInterval, maxRefitInterval = 4096, 32768
)

// familyBits gives the families of classes, widest first: those that differ in so
// many low bits only. The last are single classes.
var familyBits = [...]int{5, 3, 0}

// logUnit is a factor of two in the fixed-point logarithms that rank blocks.
const logUnit = 64

// roughLog is log₂x in logUnits, linear between powers of two. x is positive.
func roughLog(x float32) int32 { return int32(math.Float32bits(x)>>17) - 127*logUnit }

func stepOf(age uint32) uint32 {
	const logsPerStep = logUnit / rangesPerOctave / stepsPerRange
	return uint32(roughLog(float32(int32(min(age, maxAge)))/rangesPerOctave+1)) / logsPerStep
}

func rangeOf(age uint32) uint8 { return uint8(stepOf(age) / stepsPerRange) }

// forecast learns, for each class of block and each age, how many operations
// keeping such a block saves per tick.
type forecast struct {
	// rows is each class's row of worth. A family's unseen classes share one.
	rows     [1 << classBits]uint8
	worth    [1 << classBits]worthByAge
	seen     [1 << classBits]bool
	classes  [1 << classBits]classRecord
	visits   int64
	refitAt  int64
	interval int64
}

// worthByAge is the logarithm of that rate, by step of age.
type worthByAge [ageRanges * stepsPerRange]int16

// classRecord says what became of a class's blocks, evicted ones included.
type classRecord struct {
	outcomes
	// Since the last refit: the writes that came in each range of age, and the
	// change from range to range in the number of blocks that lived through it.
	newWrites, newSurvivors [ageRanges]int32
}

// outcomes counts, for each range of age, the blocks that reached it and those
// of them that were written during it.
type outcomes struct{ reached, written [ageRanges]float32 }

// hazard is the chance of a write in each range of age, if none came before.
type hazard [ageRanges]float32

func newForecast(k int) *forecast {
	f := &forecast{interval: min(max(2*int64(k), minRefitInterval), maxRefitInterval)}
	f.refit()
	return f
}

func (f *forecast) worthAt(class uint8, age uint32) int32 {
	return int32(f.worth[f.rows[class]][stepOf(age)])
}

// survived records a block that went unwritten from one range to another.
func (f *forecast) survived(class, from, to uint8) {
	f.classes[class].newSurvivors[from]++
	f.classes[class].newSurvivors[to]--
}

// written records a block that was written again in that range.
func (f *forecast) written(class, in uint8) { f.classes[class].newWrites[in]++ }

// visited counts a visit. Refits come often at first, while little is known.
func (f *forecast) visited(class uint8) {
	f.seen[class] = true
	if f.visits++; f.visits >= f.refitAt {
		f.refit()
	}
}

// refit recomputes worth. A class with few observations leans on its family, that
// on the next wider, and the widest on all blocks.
func (f *forecast) refit() {
	f.refitAt = f.visits + min(4+f.visits/16, f.interval)
	var all outcomes
	for class := range f.classes {
		if f.seen[class] {
			f.classes[class].absorb()
			all.add(&f.classes[class].outcomes)
		}
	}
	overall := all.extrapolate()
	f.fitFamilies(0, 0, len(f.classes), &overall)
}

// fitFamilies fits the families of one level among the classes from first to end.
func (f *forecast) fitFamilies(level, first, end int, prior *hazard) {
	for size, shared := 1<<familyBits[level], -1; first < end; first += size {
		if slices.Contains(f.seen[first:first+size], true) {
			f.fitFamily(level, first, first+size, prior)
			continue
		}
		if shared < 0 {
			shared = first
			prior.fillWorth(&f.worth[shared])
		}
		for class := first; class < first+size; class++ {
			f.rows[class] = uint8(shared)
		}
	}
}

func (f *forecast) fitFamily(level, first, end int, prior *hazard) {
	var sum outcomes
	for class := first; class < end; class++ {
		if f.seen[class] {
			sum.add(&f.classes[class].outcomes)
		}
	}
	if h := sum.hazard(prior); level+1 < len(familyBits) {
		f.fitFamilies(level+1, first, end, &h)
	} else {
		f.rows[first] = uint8(first)
		h.fillWorth(&f.worth[first])
	}
}

// absorb adds the new observations, and lets old ones fade to make room.
func (c *classRecord) absorb() {
	var survivors int32
	for i := range c.reached {
		survivors += c.newSurvivors[i]
		c.written[i] += float32(c.newWrites[i])
		c.reached[i] += float32(c.newWrites[i] + survivors)
		if c.reached[i] > maxObservations {
			// The floor keeps the count from decaying into slow denormal numbers.
			c.written[i] = max(c.written[i]*maxObservations/c.reached[i], 1e-3)
			c.reached[i] = maxObservations
		}
	}
	clear(c.newWrites[:])
	clear(c.newSurvivors[:])
}

func (o *outcomes) add(other *outcomes) {
	for i := range o.reached {
		o.reached[i] += other.reached[i]
		o.written[i] += other.written[i]
	}
}

func (o *outcomes) chance(i int, prior float32) float32 {
	return (o.written[i] + priorWeight*prior) / (o.reached[i] + priorWeight)
}

func (o *outcomes) hazard(prior *hazard) (h hazard) {
	for i := range h {
		h[i] = o.chance(i, prior[i])
	}
	return h
}

// extrapolate is hazard with no wider family to lean on. Each range leans on the one
// before it, so blocks that never came back are not expected at an age that none has
// reached yet. That doubt fades with age, towards evenChance.
func (o *outcomes) extrapolate() (h hazard) {
	prior := float32(evenChance)
	for i := range h {
		h[i] = o.chance(i, prior)
		prior = 0.9*min(h[i], evenChance) + 0.1*evenChance
	}
	return h
}

// stay is what a block can expect from being kept through some ranges of age, or
// until it is written.
type stay struct{ writes, ticks float32 }

func (s stay) then(next stay) stay {
	return stay{s.writes + (1-s.writes)*next.writes, s.ticks + (1-s.writes)*next.ticks}
}

// fillWorth gives each range the most writes per tick of any stay that begins with
// it. Within a range, the rate slides half the way towards the next one's.
func (h *hazard) fillWorth(worth *worthByAge) {
	var room [ageRanges]stay
	later, next := room[:0], float32(0) // the best stays that follow each other, the earliest last
	for i := ageRanges - 1; i >= 0; i-- {
		best := stay{h[i], (1 - h[i]/2) * float32(int32(1)<<(i/rangesPerOctave))}
		for n := len(later) - 1; n >= 0 && later[n].writes*best.ticks > best.writes*later[n].ticks; n-- {
			best, later = best.then(later[n]), later[:n]
		}
		later = append(later, best)
		rate := best.writes / best.ticks
		for step := range stepsPerRange {
			worth[i*stepsPerRange+step] = int16(roughLog(rate + (next-rate)*float32(step)/(2*stepsPerRange)))
		}
		next = rate
	}
}
