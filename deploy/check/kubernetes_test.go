package check

import (
	"encoding/json"
	"fmt"
	"net"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	strictjson "sigs.k8s.io/json"
	"sigs.k8s.io/kustomize/api/krusty"
	"sigs.k8s.io/kustomize/kyaml/filesys"
)

// kedaObject has the fields of KEDA's two kinds that the manifests use. KEDA's
// own types would bring in its whole operator.
type kedaObject struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata"`
	Spec              struct {
		ScaleTargetRef  corev1.LocalObjectReference `json:"scaleTargetRef"`
		MinReplicaCount int                         `json:"minReplicaCount"`
		MaxReplicaCount int                         `json:"maxReplicaCount"`
		Triggers        []struct {
			Type              string                      `json:"type"`
			Metadata          map[string]string           `json:"metadata"`
			AuthenticationRef corev1.LocalObjectReference `json:"authenticationRef"`
		} `json:"triggers"`
		SecretTargetRef []struct {
			Parameter string `json:"parameter"`
			Name      string `json:"name"`
			Key       string `json:"key"`
		} `json:"secretTargetRef"`
	} `json:"spec"`
}

// manifests holds the objects of a kustomization by "Kind/name".
type manifests map[string]any

// build runs kustomize and decodes every object as the API server's strict
// field validation does.
func build(t *testing.T, dir string) manifests {
	t.Helper()
	resources, err := krusty.MakeKustomizer(krusty.MakeDefaultOptions()).Run(filesys.MakeFsOnDisk(), "../kubernetes/"+dir)
	require.NoError(t, err)
	all := manifests{}
	for _, resource := range resources.Resources() {
		object := map[string]any{
			"v1/Namespace":                           &corev1.Namespace{},
			"v1/ConfigMap":                           &corev1.ConfigMap{},
			"v1/Service":                             &corev1.Service{},
			"apps/v1/Deployment":                     &appsv1.Deployment{},
			"policy/v1/PodDisruptionBudget":          &policyv1.PodDisruptionBudget{},
			"keda.sh/v1alpha1/ScaledObject":          &kedaObject{},
			"keda.sh/v1alpha1/TriggerAuthentication": &kedaObject{},
		}[resource.GetApiVersion()+"/"+resource.GetKind()]
		name := resource.GetKind() + "/" + resource.GetName()
		require.NotNil(t, object, "no type for %s", name)
		text, err := json.Marshal(resource)
		require.NoError(t, err)
		problems, err := strictjson.UnmarshalStrict(text, object)
		require.NoError(t, err, name)
		require.Empty(t, problems, name)
		all[name] = object
	}
	return all
}

func get[T any](t *testing.T, all manifests, kind, name string) *T {
	t.Helper()
	object, ok := all[kind+"/"+name].(*T)
	require.True(t, ok, "no %s named %s", kind, name)
	return object
}

func containerEnv(container corev1.Container) map[string]string {
	env := map[string]string{}
	for _, variable := range container.Env {
		env[variable.Name] = variable.Value
	}
	return env
}

func TestPodsAreRestrictedBoundedAndGivenTimeToDrain(t *testing.T) {
	all, image := build(t, "base"), readImage(t)
	for _, role := range roles {
		deployment := get[appsv1.Deployment](t, all, "Deployment", "freshet-"+role)
		labels, pod := deployment.Spec.Template.Labels, deployment.Spec.Template.Spec
		require.Equal(t, labels, deployment.Spec.Selector.MatchLabels)
		require.Equal(t, labels, get[policyv1.PodDisruptionBudget](t, all, "PodDisruptionBudget", deployment.Name).Spec.Selector.MatchLabels)
		require.Len(t, pod.Containers, 1)
		container, env := pod.Containers[0], containerEnv(pod.Containers[0])
		require.Contains(t, container.Image, "/freshet:")

		require.True(t, *pod.SecurityContext.RunAsNonRoot)
		require.Equal(t, image.user, fmt.Sprintf("%d:%d", *pod.SecurityContext.RunAsUser, *pod.SecurityContext.RunAsGroup))
		require.Equal(t, corev1.SeccompProfileTypeRuntimeDefault, pod.SecurityContext.SeccompProfile.Type)
		require.False(t, *container.SecurityContext.AllowPrivilegeEscalation)
		require.True(t, *container.SecurityContext.ReadOnlyRootFilesystem)
		require.Equal(t, []corev1.Capability{"ALL"}, container.SecurityContext.Capabilities.Drop)
		require.False(t, container.Resources.Requests.Cpu().IsZero())
		require.False(t, container.Resources.Limits.Memory().IsZero())

		_, port, err := net.SplitHostPort(env["FRESHET_LISTEN"])
		require.NoError(t, err)
		require.Equal(t, port, strconv.Itoa(int(container.Ports[0].ContainerPort)))
		for _, probe := range []*corev1.Probe{container.StartupProbe, container.LivenessProbe, container.ReadinessProbe} {
			require.Equal(t, container.Ports[0].Name, probe.HTTPGet.Port.StrVal)
		}

		drain, err := time.ParseDuration(env["FRESHET_SHUTDOWN_GRACE"])
		require.NoError(t, err)
		if container.Lifecycle != nil {
			drain += time.Duration(container.Lifecycle.PreStop.Sleep.Seconds) * time.Second
		}
		require.Greater(t, time.Duration(*pod.TerminationGracePeriodSeconds)*time.Second, drain)

		if role == "scheduler" {
			require.Equal(t, "/readyz?exclude=redis", container.ReadinessProbe.HTTPGet.Path, "the Service has to outlast Redis")
			service := get[corev1.Service](t, all, "Service", "freshet")
			require.Equal(t, labels, service.Spec.Selector)
			require.Equal(t, container.Ports[0].Name, service.Spec.Ports[0].TargetPort.StrVal)
		}
	}
}

func TestKEDAOwnsTheNumberOfWorkers(t *testing.T) {
	all := build(t, "keda")
	scaled := get[kedaObject](t, all, "ScaledObject", "freshet-worker").Spec
	worker := get[appsv1.Deployment](t, all, "Deployment", scaled.ScaleTargetRef.Name).Spec
	container := worker.Template.Spec.Containers[0]
	require.Nil(t, worker.Replicas)
	require.Less(t, scaled.MinReplicaCount, scaled.MaxReplicaCount)

	secret := get[kedaObject](t, all, "TriggerAuthentication", scaled.Triggers[0].AuthenticationRef.Name).Spec.SecretTargetRef[0]
	require.Equal(t, container.EnvFrom[0].SecretRef.Name, secret.Name)
	require.Contains(t, read(t, "../secrets.example.env"), "\n"+secret.Key+"=")
}
