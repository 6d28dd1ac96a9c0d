package cli

import (
	"cmp"
	"strings"

	"github.com/freshet-sync/freshet/internal/work/verify"
)

func (p *printer) printComparison(c comparison, repair bool) {
	for _, report := range c.Verifications {
		p.printf("%s\n", p.paint(bold, report.Source))
		t := p.newTable("ENTITY", "CHECKED>", "DIFFERENT>", "MISSING>", "EXTRA>", "REQUESTS>", "RESULT")
		for _, r := range report.Entities {
			t.add(r.Entity, r.Checked, p.figure(red, r.Different), p.figure(red, r.Missing), p.figure(red, r.Extra), r.Requests, p.verdict(r))
		}
		p.printTable("  ", t)
		p.printf("\n")
		for _, r := range report.Entities {
			p.printResult(r)
		}
	}
	effort := plural(c.Checked, "record") + " compared with " + plural(c.Requests, "request") + " in " + span(c.Duration)
	if c.Repaired > 0 {
		effort += ", and " + count(c.Repaired) + " repaired"
	}
	switch {
	case c.Status == verify.Equal && c.Sampled:
		p.printf("%s %s. --all compares the rest.\n", p.paint(green, "The sample is equal:"), effort)
	case c.Status == verify.Equal:
		p.printf("%s %s.\n", p.paint(green, "Equal:"), effort)
	case c.Wrong+c.Behind == 0:
		p.printf("%s %s. Not all could be read.\n", p.paint(red, "Incomplete:"), effort)
	default:
		p.printf("%s %s wrong and %s behind; %s.\n", p.paint(red, "Not equal:"), count(c.Wrong), count(c.Behind), effort)
		if !repair {
			p.printf("--repair loads again what was found.\n")
		}
	}
}

func (p *printer) verdict(r verify.Result) styled {
	switch {
	case r.Status == verify.Running:
		return p.paint(cyan, checkProgress(r))
	case r.Wrong > 0:
		return p.paint(red, verify.Wrong)
	case r.Behind > 0:
		return p.paint(yellow, verify.Behind)
	case r.Status != verify.Equal:
		return p.paint(red, r.Status)
	case r.Sampled:
		return p.paint(green, "equal in a sample")
	}
	return p.paint(green, r.Status)
}

func (p *printer) printResult(r verify.Result) {
	for _, f := range r.BeforeRepair {
		p.printFinding(dim, "before the repair", f)
	}
	for _, f := range r.Findings {
		look := yellow
		if f.Verdict == verify.Wrong {
			look = red
		}
		p.printFinding(look, f.Verdict, f)
	}
	notes := append([]string{}, r.Notes...)
	if r.Changing > 0 {
		notes = append(notes, "not blamed: "+plural(r.Changing, "record")+" that changed meanwhile")
	}
	if r.Edited > 0 {
		notes = append(notes, "not blamed: "+plural(r.Edited, "record")+" with a pending local edit")
	}
	for _, problem := range r.Errors {
		p.printf("  %s %s: %s\n", p.paint(red, "error:"), r.Entity, problem)
	}
	for _, note := range notes {
		p.printf("  %s %s: %s\n", p.paint(dim, "note:"), r.Entity, note)
	}
	if len(notes)+len(r.Errors) > 0 {
		p.printf("\n")
	}
}

func (p *printer) printFinding(look style, label string, f verify.Finding) {
	what := map[string]string{verify.Different: "different in " + strings.Join(f.Fields, ", "), verify.Missing: "missing", verify.Extra: "extra"}
	p.printf("  %s %s of %s %s, by %s\n", p.paint(look, label+":"), plural(f.Records, "record"), f.Entity, what[f.Kind], f.Loader)
	p.printf("    %s\n", f.Cause)
	for _, e := range f.Examples {
		name := "id " + e.ID
		if e.Parent != "" {
			name += " in " + e.Parent
		}
		if len(e.Values) == 0 {
			p.printf("    %s\n", name)
		}
		for _, v := range e.Values {
			p.printf("    %s: %s is %s here and %s at the source\n", name, v.Field, cmp.Or(v.Mirror, "absent"), cmp.Or(v.Source, "absent"))
		}
	}
	p.printf("\n")
}

// printVerified is the part of a status that tells of verifications.
func (p *printer) printVerified(results []verify.Result) {
	if len(results) == 0 {
		return
	}
	t := p.newTable("VERIFIED", "ENDED", "CHECKED>", "WRONG>", "BEHIND>", "RESULT")
	for _, r := range results {
		ended := ""
		if r.EndedAt != nil {
			ended = ago(*r.EndedAt)
		}
		t.add(r.Entity, ended, r.Checked, p.figure(red, r.Wrong), p.figure(yellow, r.Behind), p.verdict(r))
	}
	p.printTable("  ", t)
	p.printf("\n")
}
