// Package chart draws line charts with logarithmic axes as SVG, and has the parts
// from which other charts get the same look.
package chart

import (
	"errors"
	"image/color"
	"math"
	"slices"
	"strings"
	"unicode"

	"github.com/dustin/go-humanize"
	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// Chart is a grid of panels that share their axes and one legend.
type Chart struct {
	Title          string
	XLabel, YLabel string
	X              []Tick   // where every series has its values, ascending
	Series         []Series // the first is drawn boldest
	Panels         []Panel
}

// Tick is a labelled place on the x axis.
type Tick struct {
	Value float64
	Label string
}

// Series is an entry of the legend.
type Series struct {
	Name string
	// Reference draws a plain black line, for a bound and the like.
	Reference bool
}

// Panel is one plot. Y[s][x] is series s at X[x]; a value that is not positive is left out.
type Panel struct {
	Title string
	Y     [][]float64
}

const (
	panelWidth  vg.Length = 330
	panelHeight vg.Length = 260
	titleHeight vg.Length = 30
	maxColumns            = 3
)

// SVG draws the chart, on white so that it can be read on a dark page.
func (c Chart) SVG() ([]byte, error) {
	low, high := c.yRange()
	if low > high {
		return nil, errors.New("there is nothing to plot: every count is zero")
	}
	columns := min(len(c.Panels), maxColumns)
	if len(c.Panels) == 4 {
		columns = 2
	}
	rows := (len(c.Panels) + columns - 1) / columns
	svg, page := NewPage(vg.Length(columns)*panelWidth+LegendWidth, vg.Length(rows)*panelHeight+titleHeight)

	heading := style(13)
	heading.YAlign = text.YTop
	page.FillText(heading, vg.Point{X: Margin, Y: page.Max.Y - Margin}, Printable(c.Title))

	grid := draw.Crop(page, 0, -LegendWidth, 0, -titleHeight)
	tiles := draw.Tiles{Rows: rows, Cols: columns, PadX: 2 * Margin, PadY: 2 * Margin, PadLeft: Margin, PadRight: Margin, PadTop: Margin / 2, PadBottom: Margin}
	for i, panel := range c.Panels {
		c.plot(panel, low, high).Draw(tiles.At(grid, i%columns, i/columns))
	}

	legend := NewLegend()
	for s, series := range c.Series {
		line, points := c.look(s, nil)
		legend.Add(Printable(series.Name), line, points)
	}
	legend.Draw(draw.Crop(page, grid.Max.X+Margin, 0, 0, -titleHeight-2*Margin))
	return Encode(svg)
}

// plot takes logarithms itself: plot.LogScale misplaces the room for a long axis label.
func (c Chart) plot(panel Panel, low, high float64) *plot.Plot {
	p := NewPlot(panel.Title, c.XLabel, c.YLabel)
	p.X.Tick.Marker, p.Y.Tick.Marker = c.xTicks(), LogTicks(low, high)

	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color, grid.Horizontal.Width = nil, color.Gray{Y: 0xdd}, 0.75
	p.Add(grid)
	for s, values := range slices.Backward(panel.Y) {
		var xys plotter.XYs
		for x, y := range values {
			if y > 0 {
				xys = append(xys, plotter.XY{X: math.Log(c.X[x].Value), Y: math.Log(y)})
			}
		}
		line, points := c.look(s, xys)
		p.Add(line, points)
	}
	const slack = 1.2
	p.X.Min, p.X.Max = math.Log(c.X[0].Value/slack), math.Log(c.X[len(c.X)-1].Value*slack)
	p.Y.Min, p.Y.Max = math.Log(low), math.Log(high)
	return p
}

// look returns the line and the markers of series s.
func (c Chart) look(s int, xys plotter.XYs) (*plotter.Line, *plotter.Scatter) {
	points := &plotter.Scatter{XYs: xys, GlyphStyle: Marker(s, 3.5)}
	line := &plotter.Line{XYs: xys, LineStyle: draw.LineStyle{Color: points.Color, Width: 1}}
	switch {
	case c.Series[s].Reference:
		line.Color, line.Dashes = color.Black, []vg.Length{vg.Length(1 + 4*(s%2)), 3}
		points.GlyphStyle = draw.GlyphStyle{Color: color.Black, Shape: draw.CircleGlyph{}, Radius: 1.2}
	case s == 0:
		line.Width = 2.5
	}
	return line, points
}

// yRange returns round limits around all positive values; low > high if there is none.
func (c Chart) yRange() (low, high float64) {
	low = math.Inf(1)
	for _, panel := range c.Panels {
		for _, y := range slices.Concat(panel.Y...) {
			if y > 0 {
				low, high = min(low, y), max(high, y)
			}
		}
	}
	if low > high {
		return low, high
	}
	steps := roundNumbers(low/10, high*10)
	below, _ := slices.BinarySearch(steps, low*1.0001)
	above, _ := slices.BinarySearch(steps, high*1.0001)
	return steps[below-1], steps[above]
}

// roundNumbers returns those of ..., 1, 2, 5, 10, ... that lie between low and high.
func roundNumbers(low, high float64) []float64 {
	var numbers []float64
	for power := int(math.Floor(math.Log10(low))); math.Pow10(power) <= high; power++ {
		for _, digit := range []float64{1, 2, 5} {
			if n := digit * math.Pow10(power); low <= n && n <= high {
				numbers = append(numbers, n)
			}
		}
	}
	return numbers
}

// LogTicks labels an axis whose coordinates are logarithms.
func LogTicks(low, high float64) plot.ConstantTicks {
	var ticks plot.ConstantTicks
	for _, n := range roundNumbers(low, high) {
		ticks = append(ticks, plot.Tick{Value: math.Log(n), Label: humanize.Commaf(n) + "\u00a0"})
	}
	return ticks
}

// xTicks leaves out the labels that would run into the one before.
func (c Chart) xTicks() plot.ConstantTicks {
	const maxLabels = 7
	gap := math.Pow(c.X[len(c.X)-1].Value/c.X[0].Value, 1.0/maxLabels)
	var ticks plot.ConstantTicks
	labelled := 0.0
	for _, x := range c.X {
		tick := plot.Tick{Value: math.Log(x.Value)}
		if x.Value >= labelled*gap {
			tick.Label, labelled = Printable(x.Label), x.Value
		}
		ticks = append(ticks, tick)
	}
	return ticks
}

func style(size font.Length) text.Style {
	return text.Style{
		Color:   color.Black,
		Font:    font.Font{Typeface: "Liberation", Variant: "Sans", Size: size},
		Handler: plot.DefaultTextHandler,
	}
}

// Printable replaces what XML cannot hold. The SVG writer escapes the rest.
func Printable(s string) string {
	return strings.Map(func(c rune) rune {
		if !unicode.IsPrint(c) {
			return unicode.ReplacementChar
		}
		return c
	}, s)
}
