//go:build unbounded

package online

// With the build tag "unbounded", New also knows the rule "forecast": the default
// rule's order with every held block due, and so without the paper's bound. It is
// there to measure what the solver costs and buys.
func init() {
	onlineRules = append(onlineRules, onlineRule{"forecast", func(cfg Config) Scheduler { return unbounded{newPrimalDual(cfg)} }})
}

type unbounded struct{ *primalDual }

func (u unbounded) Add(w Write) {
	u.primalDual.Add(w)
	u.makeDue(u.blocks.find(w.Block))
}
