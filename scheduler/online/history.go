package online

// burstTicks is the gap below which two visits belong to one burst. Such a gap
// says little about when the block will be back, so the mean leaves it out.
const burstTicks = ticksPerBuffer / 16

const (
	// nearBlocks is the longest stride of what counts as a sweep over the disk.
	nearBlocks = 2
	// gapClasses is the number of classes of a block's usual gap between visits.
	gapClasses = 8
	// midVisit is history.counted while a visit goes on.
	midVisit = ageRanges
)

// history is what the order remembers of a block's visits, held or not. A visit
// is the part of one request that falls in the block.
type history struct {
	last       uint32 // the tick of the last visit
	nextPage   uint16 // the page after the last one written
	meanGap    int16  // a moving mean of the logarithm of the gaps, or 0 before the first
	meanLength uint16 // a moving mean of the pages in a visit, in quarters, or 0 before the first
	class      uint8
	counted    uint8 // the range of age up to which the forecast has heard of it
}

// visit is the latest visit.
type visit struct {
	record     ref // none once it has ended
	block      int64
	pages      int
	sequential bool // it began in or right after the page where the last one ended
	overwrite  bool // it began on a held page
	burst      bool // it came within burstTicks of the block's last
	near       bool // the visit before it was to this block, or to one at most nearBlocks lower
	atEnd      bool // it has reached the block's last page
}

// begin replaces the visit with the next. Its block's history has the rest to say.
func (v *visit) begin(r ref, w Write) {
	*v = visit{record: r, block: w.Block, overwrite: w.Overwrite, near: uint64(w.Block-v.block) <= nearBlocks}
}

func (h *history) awaitsVisit() bool { return h.meanLength > 0 && h.counted != midVisit }

// age tells the forecast how long the block has gone unwritten.
func (h *history) age(f *forecast, now uint32) {
	if !h.awaitsVisit() {
		return
	}
	if now-h.last > maxAge {
		h.last = now - maxAge // or it would look young once the ticks wrap around
	}
	reached := rangeOf(now - h.last)
	f.survived(h.class, h.counted, reached)
	h.counted = reached
}

// begin starts a visit, and tells the forecast when it came.
func (h *history) begin(f *forecast, now uint32, v *visit, page int) {
	v.sequential = h.nextPage-uint16(page) <= 1
	if h.awaitsVisit() {
		h.age(f, now)
		f.written(h.class, h.counted)
		gap := now - h.last
		if v.burst = gap < burstTicks; !v.burst {
			logGap := int16(roughLog(float32(gap)))
			if h.meanGap == 0 {
				h.meanGap = logGap
			}
			h.meanGap += (logGap - h.meanGap) / 4
		}
	}
	h.counted = midVisit
}

// end closes a visit.
func (h *history) end(now uint32, v *visit) {
	length := int32(4 * min(v.pages, 1<<13))
	if h.meanLength > 0 {
		length = (3*int32(h.meanLength) + length) / 4
	}
	h.meanLength, h.last, h.counted = uint16(length), now, 0
	h.classify(v)
}

// classify picks a class from the kind of the last visit and the usual gap, in
// factors of four. What tells most comes first, so that it makes the widest families.
func (h *history) classify(v *visit) {
	kind := bit(v.atEnd)<<4 | bit(v.burst)<<3 | bit(v.near)<<2 | bit(v.sequential)<<1 | bit(v.overwrite)
	var gapClass uint8
	if h.meanGap > 0 {
		gapClass = uint8(min(1+(int32(h.meanGap)-roughLog(burstTicks))/(2*logUnit), gapClasses-1))
	}
	h.class = kind*gapClasses + gapClass
}

func bit(set bool) uint8 {
	if set {
		return 1
	}
	return 0
}

// bulk is the logarithm of what keeping the block's pages costs. They take room
// until its next visit and, the more visits it took to gather them, beyond it:
// a block that keeps growing has to go some time, and then starts again empty.
func (h *history) bulk(pages int32) int32 {
	length := float32(max(h.meanLength, 4))
	logVisits := roughLog(length+4*float32(pages)) - roughLog(length) // of one more than there were
	return roughLog(float32(pages)) + logVisits
}
