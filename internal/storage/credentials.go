package storage

import (
	"cmp"
	"errors"
	"net/http"
	"os"
	"strings"

	"github.com/minio/minio-go/v7/pkg/credentials"
)

// credentialsOf uses only what c asks for. It never searches for credentials,
// which would end at the address of an instance's metadata.
func credentialsOf(c Config) (*credentials.Credentials, error) {
	switch {
	case c.WebIdentity && c.AccessKeyID+c.SecretAccessKey+c.SessionToken != "":
		return nil, mistake("web_identity", "takes the place of access_key_id, secret_access_key and session_token; remove it or them")
	case c.WebIdentity:
		return credentials.New(&webIdentity{credentials.STSWebIdentity{
			Client: &http.Client{Transport: transport}, STSEndpoint: stsEndpoint(),
			RoleARN: os.Getenv("AWS_ROLE_ARN"), GetWebIDTokenExpiry: readIdentityToken,
		}}), nil
	case (c.AccessKeyID == "") != (c.SecretAccessKey == ""):
		return nil, mistake("access_key_id", "set both access_key_id and secret_access_key, or neither")
	case c.AccessKeyID != "":
		return credentials.NewStaticV4(c.AccessKeyID, c.SecretAccessKey, c.SessionToken), nil
	}
	return credentials.NewEnvAWS(), nil
}

// stsEndpoint is in the process's own region. Its keys hold in every other.
func stsEndpoint() string {
	host := "sts.amazonaws.com"
	if region := cmp.Or(os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")); strings.HasPrefix(region, "cn-") {
		host = "sts." + region + ".amazonaws.com.cn"
	} else if region != "" {
		host = "sts." + region + ".amazonaws.com"
	}
	return cmp.Or(os.Getenv("AWS_ENDPOINT_URL_STS"), "https://"+host)
}

// readIdentityToken reads the file each time, because Kubernetes renews it.
func readIdentityToken() (*credentials.WebIdentityToken, error) {
	file := os.Getenv("AWS_WEB_IDENTITY_TOKEN_FILE")
	if file == "" {
		return nil, errors.New("there is no token")
	}
	token, err := os.ReadFile(file) //nolint:gosec // the operator names it
	return &credentials.WebIdentityToken{Token: strings.TrimSpace(string(token))}, err
}

// webIdentity marks its errors, which would else be taken for the bucket's.
type webIdentity struct{ credentials.STSWebIdentity }

func (w *webIdentity) RetrieveWithCredContext(c *credentials.CredContext) (credentials.Value, error) {
	keys, err := w.STSWebIdentity.RetrieveWithCredContext(c)
	if err != nil {
		return keys, &identityError{err}
	}
	return keys, nil
}

// identityError does not unwrap: a missing token is not a missing file of the storage.
type identityError struct{ cause error }

func (e *identityError) Error() string {
	return "replicate.web_identity got no keys: " + e.cause.Error() + "; check AWS_ROLE_ARN, AWS_WEB_IDENTITY_TOKEN_FILE and the role's trust policy"
}
