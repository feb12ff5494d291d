package chart

import (
	"image/color"
	"math"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// Dots is a stack of panels that mark ratios along a logarithmic x axis, a line
// for each named row. A series looks the same in every panel.
type Dots struct {
	XLabel string
	Panels []DotPanel
}

// DotPanel is one plot, with a legend of its own.
type DotPanel struct {
	Title  string
	Rows   []string // from the top
	Series []DotSeries
}

// DotSeries has a positive value for some of the rows, by name.
type DotSeries struct {
	Name   string
	Values map[string]float64
}

const (
	dotsWidth     vg.Length = 560
	dotsRowHeight vg.Length = 20
	dotsFrame     vg.Length = 80 // a panel's title and x axis
	dotsLeastRows           = 4  // leaves room for the legend
)

func (p DotPanel) height() vg.Length {
	return dotsFrame + dotsRowHeight*vg.Length(max(len(p.Rows), dotsLeastRows))
}

// SVG draws the panels.
func (d Dots) SVG() ([]byte, error) {
	var height vg.Length
	var names []string
	for _, panel := range d.Panels {
		height += panel.height()
		for _, series := range panel.Series {
			if !slices.Contains(names, series.Name) {
				names = append(names, series.Name)
			}
		}
	}
	svg, page := newPage(dotsWidth+legendWidth, height)
	for _, panel := range d.Panels {
		height -= panel.height()
		area := draw.Crop(page, margin, 0, height+margin, height+panel.height()-page.Max.Y-margin)
		p, legend := d.plot(panel, names)
		p.Draw(draw.Crop(area, 0, -legendWidth, 0, 0))
		legend.Draw(draw.Crop(area, dotsWidth, 0, 0, -2*margin))
	}
	return encode(svg)
}

func (d Dots) plot(panel DotPanel, names []string) (*plot.Plot, plot.Legend) {
	p, legend := newPlot(panel.Title, d.XLabel, ""), newLegend()
	bottom := 0.5 - float64(len(panel.Rows))
	var rows plot.ConstantTicks
	for i, name := range panel.Rows {
		rows = append(rows, plot.Tick{Value: -float64(i), Label: printable(name) + "\u00a0\u00a0\u00a0"})
	}
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{Y: 0xdd}, color.Gray{Y: 0xdd}
	p.Add(grid, &plotter.Line{XYs: plotter.XYs{{Y: bottom}, {Y: 0.5}}, LineStyle: draw.LineStyle{Color: color.Black, Width: 0.75}})

	low, high := 0.5, 2.0
	for _, series := range panel.Series {
		look := slices.Index(names, series.Name)
		points := &plotter.Scatter{GlyphStyle: draw.GlyphStyle{Color: colours[look%len(colours)], Shape: markers[look%len(markers)], Radius: 4}}
		for i, name := range panel.Rows {
			if x := series.Values[name]; x > 0 {
				points.XYs = append(points.XYs, plotter.XY{X: math.Log(x), Y: -float64(i)})
				low, high = min(low, x), max(high, x)
			}
		}
		p.Add(points)
		legend.Add(printable(series.Name), points)
	}
	const slack = 1.2
	p.X.Tick.Marker, p.Y.Tick.Marker = yTicks(low/slack, high*slack), rows
	p.X.Min, p.X.Max, p.Y.Min, p.Y.Max = math.Log(low/slack), math.Log(high*slack), bottom, 0.5
	return p, legend
}
