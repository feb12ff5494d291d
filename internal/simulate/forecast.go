package simulate

import (
	"cmp"

	"coalesced/internal/address"
	"coalesced/internal/plan"
	"coalesced/internal/trace"
	"coalesced/scheduler"
)

// Forecast is what `serve` would make of a trace's writes, for a store with no holes.
type Forecast struct {
	RequestCostBytes int64   `json:"request_cost_bytes"`
	NoDaemon         Traffic `json:"no_daemon"`
	NoJournal        Traffic `json:"no_journal"`
	Journal          Traffic `json:"journal"`
}

// Traffic is the requests that reach the store.
type Traffic struct {
	Writes     int64 `json:"writes"`
	WriteBytes int64 `json:"write_bytes"`
	Reads      int64 `json:"reads"`
	ReadBytes  int64 `json:"read_bytes"`
	// Cost is in requests, and CostRatio is that over the cost with no daemon.
	Cost      float64 `json:"cost"`
	CostRatio float64 `json:"cost_ratio"`
}

// consumers returns those that fill in f.
func (f *Forecast) consumers(size Size, seed uint64, costs plan.Costs) ([]consumer, error) {
	f.RequestCostBytes = cmp.Or(costs.Request, plan.DefaultRequestCost)
	without, err := newDaemon(size, seed, meter{costs, &f.NoJournal})
	with, errWith := newDaemon(size, seed, meter{costs, &f.Journal})
	return []consumer{meter{costs, &f.NoDaemon}, without, filtered{consumer: with, ignoreFlushes: true}}, cmp.Or(err, errWith)
}

// meter adds requests to a Traffic.
type meter struct {
	costs   plan.Costs
	traffic *Traffic
}

func (m meter) write(s address.Span) {
	m.traffic.Writes++
	m.traffic.WriteBytes += s.Len()
	m.traffic.Cost += m.costs.Of(m.costs.Write(s))
}

func (m meter) read(s address.Span) {
	if !s.Empty() {
		m.traffic.Reads++
		m.traffic.ReadBytes += s.Len()
		m.traffic.Cost += m.costs.Of(m.costs.Read(s))
	}
}

// A meter by itself sends each write and read as it is.
func (m meter) apply(r trace.Request) error {
	if s := (address.Span{From: r.Offset, To: r.Offset + r.Length}); r.Op == trace.Write && !s.Empty() {
		m.write(s)
	} else if r.Op == trace.Read {
		m.read(s)
	}
	return nil
}

func (meter) finish() error { return nil }

// daemon follows coalesce.Disk in front of a store that answers at once.
type daemon struct {
	*buffer
	sent meter
	// unwritten is what the store lacks. It differs from what is held in the blocks
	// that went along with a neighbour, and in those that are owed.
	unwritten        pageSet
	owed             []int64
	planner          plan.Planner
	changed, unknown []uint8
	writes           []address.Span
}

func newDaemon(size Size, seed uint64, sent meter) (*daemon, error) {
	size.Buffer = int64(max(1, size.Pages()-plan.Reserve(size.Pages()))) * PageSize
	rule, err := scheduler.New(scheduler.Default, size.config(seed))
	d := &daemon{
		buffer: newBuffer(size, rule, &Result{Scheduler: scheduler.Default}), sent: sent, unwritten: newPageSet(size.Block),
		planner: plan.Planner{Costs: sent.costs}, changed: make([]uint8, size.Block/PageSize), unknown: make([]uint8, size.Block/PageSize),
	}
	d.onPage, d.onLeave = d.addPage, d.owe
	return d, err
}

func (d *daemon) apply(r trace.Request) error {
	if r.Op == trace.Trim || r.Op == trace.Zero {
		d.unwritten.drop(touched(r, d.size.Block), covered(r, PageSize), func(int64, int) {})
	}
	defer d.writeOwed()
	return d.buffer.apply(r)
}

func (d *daemon) finish() error { return d.apply(trace.Request{Op: trace.Flush}) }

func (d *daemon) addPage(w scheduler.Write, page int64, sectors uint8) {
	d.unwritten.add(page, sectors)
	if w.More && int64(w.Page) == d.held.blockPages-1 {
		d.unwritten.blocks[w.Block].crossed = true
	}
	// In a long write, the workers get their turn once they could fill a request.
	if int64(len(d.owed))*d.size.Block > plan.MaxMerge {
		d.writeOwed()
	}
}

func (d *daemon) owe(number int64) {
	if b := d.unwritten.blocks[number]; b != nil && !b.owed {
		b.owed, d.owed = true, append(d.owed, number)
	}
}

func (d *daemon) writeOwed() {
	for _, number := range d.owed {
		if d.unwritten.blocks[number] == nil {
			continue // it went with a neighbour
		}
		d.writes = d.writes[:0]
		first, last := d.sent.costs.Group(number, d.size.Block, plan.MaxMerge/d.size.Block, d.describe)
		for number := first; number <= last; number++ {
			p := d.planner.Plan(plan.Cheapest, d.survey(number))
			d.sent.read(p.Read)
			d.writes = plan.AppendMerged(d.writes, p.Writes)
			d.unwritten.remove(d.unwritten.blocks[number], everything)
		}
		for _, s := range d.writes {
			d.sent.write(s)
		}
	}
	d.owed = d.owed[:0]
}

func (d *daemon) describe(number int64) plan.Neighbour {
	b, pages := d.unwritten.blocks[number], d.held.blockPages
	if b == nil {
		return plan.Neighbour{}
	}
	return plan.Neighbour{
		Head: d.unwritten.sectors[number*pages]&1 != 0, Tail: d.unwritten.sectors[(number+1)*pages-1]>>7 != 0,
		Full: int64(len(b.pages)) == pages, Crossed: b.crossed, Owed: b.owed,
	}
}

func (d *daemon) survey(number int64) plan.Block {
	changed, unknown, firstPage := d.changed, d.unknown, number*d.held.blockPages
	for i := range changed {
		changed[i], unknown[i] = 0, address.AllSectors
	}
	for _, page := range d.unwritten.blocks[number].pages {
		changed[page-firstPage] = d.unwritten.sectors[page]
		unknown[page-firstPage] &^= changed[page-firstPage]
	}
	if b := d.held.blocks[number]; b != nil {
		for _, page := range b.pages {
			unknown[page-firstPage] &^= d.held.sectors[page]
		}
	}
	s := address.Span{From: number * d.size.Block, To: (number + 1) * d.size.Block}
	return plan.Block{Span: s, Changed: changed, Unknown: unknown}
}
