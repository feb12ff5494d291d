package chart

import (
	"bytes"
	"image/color"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// newPage is white, so that a chart can be read on a dark page.
func newPage(width, height vg.Length) (*vgsvg.Canvas, draw.Canvas) {
	svg := vgsvg.New(width, height)
	page := draw.New(svg)
	page.SetColor(color.White)
	page.Fill(page.Path())
	return svg, page
}

func newPlot(title, xLabel, yLabel string) *plot.Plot {
	p := plot.New()
	p.Title.Text, p.Title.Padding, p.Title.TextStyle.Font = printable(title), 6, style(11).Font
	p.X.Label.Text, p.Y.Label.Text = printable(xLabel), printable(yLabel)
	for _, axis := range []*plot.Axis{&p.X, &p.Y} {
		axis.Padding, axis.Tick.Length = 0, 4
		axis.Label.TextStyle.Font, axis.Tick.Label.Font, axis.Label.Padding = style(10).Font, style(9).Font, 4
	}
	return p
}

func newLegend() plot.Legend {
	legend := plot.NewLegend()
	legend.TextStyle, legend.Top, legend.Left, legend.Padding, legend.ThumbnailWidth = style(10), true, true, 5, 24
	return legend
}

func encode(svg *vgsvg.Canvas) ([]byte, error) {
	var out bytes.Buffer
	if _, err := svg.WriteTo(&out); err != nil {
		return nil, err
	}
	// The text was measured in Liberation Sans; these have the same widths.
	return bytes.ReplaceAll(out.Bytes(), []byte("font-family:Liberation Sans;"),
		[]byte("font-family:Liberation Sans,Arial,Helvetica,sans-serif;")), nil
}
