package reference

// adjustMu1 hands out each colour's new z to the strategies in turn, one removal
// for each 1/Strategies. The next in turn is the one that has gone longest
// without removing the colour, so any stretch with a z of 1 reaches every
// strategy: Property 1.
func (r *Random) adjustMu1() {
	for _, c := range r.Colours {
		total := c.retired
		for _, pair := range c.Pairs {
			total += r.Z(pair)
			for ; c.turns < r.floorShare(total); c.turns++ {
				r.remove(mu1, c.turns%r.Strategies, pair)
			}
		}
	}
}

// floorShare returns how many strategies make up a measure of z, rounded down.
func (p Params) floorShare(z Mass) int {
	return int(z/One)*p.Strategies + int(z%One*Mass(p.Strategies)/One)
}

// ceilShare is floorShare rounded up.
func (p Params) ceilShare(z Mass) int {
	return int(z/One)*p.Strategies + int((z%One*Mass(p.Strategies)+One-1)/One)
}
