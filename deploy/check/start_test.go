package check

import (
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"path/filepath"
	"strings"
	"testing"

	"github.com/compose-spec/compose-go/v2/cli"
	"github.com/compose-spec/compose-go/v2/dotenv"
	"github.com/stretchr/testify/require"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
)

// site is what an operator brings: the servers, a source, and secrets.env.
type site struct {
	database string
	secrets  map[string]string
	answer   chan struct{} // the source waits until this is closed
}

func newSite(t *testing.T) site {
	s := site{database: newDatabase(t), answer: make(chan struct{})}
	source := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-s.answer:
		case <-r.Context().Done():
		}
		if r.Header.Get("Authorization") != "Bearer shop-token" {
			w.WriteHeader(http.StatusUnauthorized)
		}
		_, _ = io.WriteString(w, `[{"id": 1, "name": "first"}, {"id": 2, "name": "second"}]`)
	}))
	t.Cleanup(source.Close)
	values := map[string]string{
		"FRESHET_API_TOKEN": token, "FRESHET_DATABASE_URL": s.database, "FRESHET_REDIS_URL": os.Getenv("FRESHET_TEST_REDIS_URL"),
		"SHOP_URL": source.URL, "SHOP_TOKEN": "shop-token", "POSTGRES_PASSWORD": "password",
	}
	var err error
	s.secrets, err = dotenv.Read("../secrets.example.env")
	require.NoError(t, err)
	for name := range s.secrets {
		s.secrets[name] = values[name]
	}
	return s
}

func (s site) awaitMirror(t *testing.T) {
	close(s.answer)
	eventually(t, "the first scheduled sync", func() bool {
		return query(t, s.database, `SELECT count(*) FROM freshet.runs WHERE status = 'complete'`) != "0"
	})
	require.Equal(t, "first\nsecond", query(t, s.database, `SELECT name FROM shop.users ORDER BY id`))
}

func TestTheDeploymentsMirrorASource(t *testing.T) {
	image := readImage(t)
	binary := image.buildBinary(t)

	t.Run("kubernetes", func(t *testing.T) {
		site, all := newSite(t), build(t, "keda")
		for _, role := range roles {
			pod := get[appsv1.Deployment](t, all, "Deployment", "freshet-"+role).Spec.Template.Spec
			spec := pod.Containers[0]
			require.Empty(t, spec.Command, "the image's entry point is used")
			c := container{args: spec.Args, env: maps.Clone(site.secrets), files: mountedFiles(t, all, pod)}
			maps.Copy(c.env, containerEnv(spec))
			url := c.start(t, image, binary)
			for _, probe := range []*corev1.Probe{spec.StartupProbe, spec.LivenessProbe, spec.ReadinessProbe} {
				awaitOK(t, url+probe.HTTPGet.Path)
			}
		}
		owed := get[kedaObject](t, all, "ScaledObject", "freshet-worker").Spec.Triggers[0].Metadata["query"]
		eventually(t, "KEDA's query to see work", func() bool { return query(t, site.database, owed) != "0" })
		site.awaitMirror(t)
		require.Equal(t, "0", query(t, site.database, owed))
	})

	t.Run("compose", func(t *testing.T) {
		site, dir := newSite(t), t.TempDir()
		run(t, "cp", "-R", "../compose.yaml", "../kubernetes", dir)
		var secrets strings.Builder
		for name, value := range site.secrets {
			secrets.WriteString(name + "=" + value + "\n")
		}
		envFile := filepath.Join(dir, "secrets.env")
		require.NoError(t, os.WriteFile(envFile, []byte(secrets.String()), 0o600))
		options, err := cli.NewProjectOptions([]string{dir + "/compose.yaml"}, cli.WithEnvFiles(envFile), cli.WithDotEnv)
		require.NoError(t, err)
		project, err := options.LoadProject(t.Context())
		require.NoError(t, err)

		for _, role := range roles {
			service := project.Services[role]
			require.FileExists(t, "../../"+service.Build.Dockerfile)
			require.Contains(t, strings.Join(service.Tmpfs, " "), "/tmp:", "the rest is read-only")
			c := container{args: service.Command, env: service.Environment.ToMapping(), files: map[string]string{}}
			for _, volume := range service.Volumes {
				c.files[volume.Target] = read(t, volume.Source)
			}
			// The tests' servers stand in for the two services.
			for name, host := range map[string]string{"FRESHET_DATABASE_URL": ":password@postgres:5432/", "FRESHET_REDIS_URL": "//redis:6379"} {
				require.Contains(t, c.env[name], host)
				c.env[name] = site.secrets[name]
			}
			awaitOK(t, c.start(t, image, binary)+"/readyz")
		}
		site.awaitMirror(t)
	})
}

func mountedFiles(t *testing.T, all manifests, pod corev1.PodSpec) map[string]string {
	files := map[string]string{}
	for _, mount := range pod.Containers[0].VolumeMounts {
		for _, volume := range pod.Volumes {
			if volume.Name != mount.Name || volume.ConfigMap == nil {
				continue
			}
			for name, text := range get[corev1.ConfigMap](t, all, "ConfigMap", volume.ConfigMap.Name).Data {
				files[path.Join(mount.MountPath, name)] = text
			}
		}
	}
	return files
}
