package main

import (
	"image/color"
	"math"
	"slices"

	"coalesced/internal/simulate/chart"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// dotChart is a stack of panels that mark ratios along a logarithmic x axis, a line
// for each named row. A series looks the same in every panel.
type dotChart struct {
	XLabel string
	Panels []dotPanel
}

// dotPanel is one plot, with a legend of its own.
type dotPanel struct {
	Title  string
	Rows   []string // from the top
	Series []dotSeries
}

// dotSeries has a positive value for some of the rows, by name.
type dotSeries struct {
	Name   string
	Values map[string]float64
}

const (
	dotsWidth     vg.Length = 560
	dotsRowHeight vg.Length = 20
	dotsFrame     vg.Length = 80 // a panel's title and x axis
	dotsLeastRows           = 4  // leaves room for the legend
)

func (p dotPanel) height() vg.Length {
	return dotsFrame + dotsRowHeight*vg.Length(max(len(p.Rows), dotsLeastRows))
}

// SVG draws the panels.
func (d dotChart) SVG() ([]byte, error) {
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
	svg, page := chart.NewPage(dotsWidth+chart.LegendWidth, height)
	for _, panel := range d.Panels {
		height -= panel.height()
		area := draw.Crop(page, chart.Margin, 0, height+chart.Margin, height+panel.height()-page.Max.Y-chart.Margin)
		p, legend := d.plot(panel, names)
		p.Draw(draw.Crop(area, 0, -chart.LegendWidth, 0, 0))
		legend.Draw(draw.Crop(area, dotsWidth, 0, 0, -2*chart.Margin))
	}
	return chart.Encode(svg)
}

func (d dotChart) plot(panel dotPanel, names []string) (*plot.Plot, plot.Legend) {
	p, legend := chart.NewPlot(panel.Title, d.XLabel, ""), chart.NewLegend()
	bottom := 0.5 - float64(len(panel.Rows))
	var rows plot.ConstantTicks
	for i, name := range panel.Rows {
		rows = append(rows, plot.Tick{Value: -float64(i), Label: chart.Printable(name) + "\u00a0\u00a0\u00a0"})
	}
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{Y: 0xdd}, color.Gray{Y: 0xdd}
	p.Add(grid, &plotter.Line{XYs: plotter.XYs{{Y: bottom}, {Y: 0.5}}, LineStyle: draw.LineStyle{Color: color.Black, Width: 0.75}})

	low, high := 0.5, 2.0
	for _, series := range panel.Series {
		points := &plotter.Scatter{GlyphStyle: chart.Marker(slices.Index(names, series.Name), 4)}
		for i, name := range panel.Rows {
			if x := series.Values[name]; x > 0 {
				points.XYs = append(points.XYs, plotter.XY{X: math.Log(x), Y: -float64(i)})
				low, high = min(low, x), max(high, x)
			}
		}
		p.Add(points)
		legend.Add(chart.Printable(series.Name), points)
	}
	const slack = 1.2
	p.X.Tick.Marker, p.Y.Tick.Marker = chart.LogTicks(low/slack, high*slack), rows
	p.X.Min, p.X.Max, p.Y.Min, p.Y.Max = math.Log(low/slack), math.Log(high*slack), bottom, 0.5
	return p, legend
}
