package simulate

import (
	"slices"

	"coalesced/internal/simulate/chart"
	"coalesced/internal/size"
)

// Plot draws the block operations of a run against the buffer size, in a panel
// for each block size. If only the block size varies, that is the x axis.
func Plot(title string, reports []*Report) ([]byte, error) {
	first := reports[0]
	if ignored := first.ignored(); ignored != "" {
		title += ", " + ignored
	}
	c := chart.Chart{Title: title, XLabel: "buffer size", YLabel: "block operations"}
	for _, result := range first.Results {
		c.Series = append(c.Series, chart.Series{Name: result.Scheduler})
	}
	c.Series = append(c.Series, chart.Series{Name: "no buffer", Reference: true}, chart.Series{Name: "lower bound", Reference: true})

	xOf, panelOf, panelNoun := bufferOf, blockOf, "block "
	if len(distinct(reports, bufferOf)) == 1 && len(distinct(reports, blockOf)) > 1 {
		xOf, panelOf, panelNoun, c.XLabel = blockOf, bufferOf, "buffer ", "block size"
	}
	xs, panels := distinct(reports, xOf), distinct(reports, panelOf)
	for _, x := range xs {
		c.X = append(c.X, chart.Tick{Value: float64(x), Label: size.Format(x)})
	}
	for _, fixed := range panels {
		panel := chart.Panel{Title: panelNoun + size.Format(fixed)}
		for range c.Series {
			panel.Y = append(panel.Y, make([]float64, len(xs)))
		}
		c.Panels = append(c.Panels, panel)
	}
	for _, r := range reports {
		y, x := c.Panels[slices.Index(panels, panelOf(r))].Y, slices.Index(xs, xOf(r))
		for s, result := range r.Results {
			y[s][x] = float64(result.BlockOps)
		}
		y[len(y)-2][x], y[len(y)-1][x] = float64(r.Unbuffered.BlockOps), float64(r.LowerBound)
	}
	return c.SVG()
}

func bufferOf(r *Report) int64 { return r.BufferBytes }
func blockOf(r *Report) int64  { return r.BlockBytes }

func distinct(reports []*Report, value func(*Report) int64) []int64 {
	var values []int64
	for _, r := range reports {
		values = append(values, value(r))
	}
	slices.Sort(values)
	return slices.Compact(values)
}
