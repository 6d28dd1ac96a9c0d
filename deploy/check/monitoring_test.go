package check

import (
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAlertsAreValidAndFireWhenTheyShould(t *testing.T) {
	run(t, "promtool", "check", "rules", "--lint=all", "../monitoring/alerts.yaml")
	run(t, "promtool", "test", "rules", "alerts_test.yaml")
}

// Debian builds promtool without Kubernetes discovery, so that block is left out.
func TestThePrometheusConfigurationIsValid(t *testing.T) {
	discovery := regexp.MustCompile(`(?m)^    kubernetes_sd_configs:\n(      .*\n)+`)
	file := filepath.Join(t.TempDir(), "prometheus.yaml")
	require.NoError(t, os.WriteFile(file, []byte(discovery.ReplaceAllString(read(t, "../monitoring/prometheus.yaml"), "")), 0o600))
	run(t, "promtool", "check", "config", "--syntax-only", file)
}

func TestGrafanaQueriesAreValidPromQL(t *testing.T) {
	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ Expr string }
		}
	}
	require.NoError(t, json.Unmarshal([]byte(read(t, "../monitoring/grafana.json")), &dashboard))
	require.NotEmpty(t, dashboard.Panels)

	// promtool parses queries only as rules.
	variables := strings.NewReplacer("$__rate_interval", "1m", "$__range", "1h", "$source", ".*")
	var rules []map[string]string
	for _, panel := range dashboard.Panels {
		require.NotEmpty(t, panel.Targets, panel.Title)
		for _, target := range panel.Targets {
			rules = append(rules, map[string]string{"record": "panel", "expr": variables.Replace(target.Expr)})
		}
	}
	text, err := json.Marshal(map[string]any{"groups": []any{map[string]any{"name": "grafana", "rules": rules}}})
	require.NoError(t, err)
	file := filepath.Join(t.TempDir(), "rules.yaml")
	require.NoError(t, os.WriteFile(file, text, 0o600))
	run(t, "promtool", "check", "rules", "--lint=none", file)
}

// A metric with labels is not served until it has a value, so the names are
// looked up where they are defined.
func TestAlertsAndPanelsUseOnlyMetricsThatFreshetDefines(t *testing.T) {
	files, err := filepath.Glob("../../internal/server/metrics/*.go")
	require.NoError(t, err)
	var code string
	for _, file := range files {
		if !strings.HasSuffix(file, "_test.go") {
			code += read(t, file)
		}
	}
	used := regexp.MustCompile(`freshet_\w+`).FindAllString(read(t, "../monitoring/alerts.yaml")+read(t, "../monitoring/grafana.json"), -1)
	require.NotEmpty(t, used)
	for _, name := range used {
		require.True(t, strings.Contains(code, `"`+strings.TrimSuffix(name, "_bucket")+`"`), name)
	}
}
