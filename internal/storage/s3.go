package storage

import (
	"cmp"
	"context"
	"crypto/md5" //nolint:gosec // S3's Content-MD5
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"net"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"github.com/freshet-sync/freshet/internal/storage/spool"
)

// bucket is storage behind the S3 protocol.
type bucket struct {
	client *minio.Core
	name   string
	base   string // empty, or ends in a slash
}

const bucketForm = "write it as s3://endpoint/bucket/base/, for example s3://s3.eu-west-1.amazonaws.com/my-bucket/shop/"

func openBucket(c Config) (Storage, error) {
	u, err := url.Parse(c.URL)
	if err != nil || u.Host == "" || u.RawQuery != "" || u.Fragment != "" {
		return nil, mistake("url", bucketForm)
	}
	if u.User != nil {
		return nil, mistake("url", "move the credentials to access_key_id and secret_access_key")
	}
	name, base, _ := strings.Cut(strings.Trim(u.Path, "/"), "/")
	if err := s3utils.CheckValidBucketName(name); err != nil {
		return nil, mistake("url", "%v; %s", err, bucketForm)
	}
	if base != "" {
		base += "/"
	}
	keys, err := credentialsOf(c)
	if err != nil {
		return nil, err
	}
	plain := u.Hostname() == "localhost" || net.ParseIP(u.Hostname()).IsLoopback()
	if c.Insecure != nil {
		plain = *c.Insecure
	}
	client, err := minio.NewCore(u.Host, &minio.Options{
		Creds:      keys,
		Secure:     !plain,
		Region:     cmp.Or(c.Region, regionOf(u), os.Getenv("AWS_REGION")),
		Transport:  transport,
		MaxRetries: 4,
	})
	if err != nil {
		return nil, mistake("url", "%v; %s", err, bucketForm)
	}
	return &bucket{client, name, base}, nil
}

// regionalHost matches the endpoints that other providers, such as Backblaze,
// Wasabi and Scaleway, name after Amazon's.
var regionalHost = regexp.MustCompile(`^s3\.(?:([a-z]{2}(?:-[a-z]+)+-\d+)\.[^.]+\.|([a-z]{2}-[a-z]{3})\.scw\.cloud$)`)

// regionOf returns the region that an endpoint's name holds, or "".
func regionOf(endpoint *url.URL) string {
	host := strings.ToLower(endpoint.Hostname())
	if match := regionalHost.FindStringSubmatch(host); match != nil {
		return match[1] + match[2]
	}
	return s3utils.GetRegionFromURL(url.URL{Host: host})
}

// transport bounds silence instead of whole requests, which may be long.
var transport = &http.Transport{
	Proxy: http.ProxyFromEnvironment,
	DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := (&net.Dialer{Timeout: 10 * time.Second}).DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return watchedConn{conn}, nil
	},
	MaxIdleConnsPerHost: 16,
	IdleConnTimeout:     longestSilence / 2,
	DisableCompression:  true,
}

const longestSilence = time.Minute

type watchedConn struct{ net.Conn }

func (c watchedConn) Read(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(longestSilence))
	return c.Conn.Read(p)
}

func (c watchedConn) Write(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(longestSilence))
	return c.Conn.Write(p)
}

func (b *bucket) List(ctx context.Context, folder string) iter.Seq2[File, error] {
	return func(yield func(File, error) bool) {
		for object := range b.client.ListObjectsIter(ctx, b.name, minio.ListObjectsOptions{Prefix: b.base + folder + "/"}) {
			if object.Err != nil {
				yield(File{}, b.explain(object.Err))
				return
			}
			isFolder := strings.HasSuffix(object.Key, "/")
			if !isFolder && !yield(objectFile(strings.TrimPrefix(object.Key, b.base), object.Size, object.ETag), nil) {
				return
			}
		}
		if err := ctx.Err(); err != nil { // the client ends a cancelled listing silently
			yield(File{}, err)
		}
	}
}

func (b *bucket) Get(ctx context.Context, path string) (io.ReadCloser, File, error) {
	if err := checkPath(path); err != nil {
		return nil, File{}, err
	}
	body, object, _, err := b.client.GetObject(ctx, b.name, b.base+path, minio.GetObjectOptions{})
	if err != nil {
		return nil, File{}, b.explain(err)
	}
	return body, objectFile(path, object.Size, object.ETag), nil
}

// Put makes one request: an unfinished multipart upload would be billed until
// somebody removed it.
func (b *bucket) Put(ctx context.Context, path string, write func(io.Writer) error) (File, error) {
	if err := checkPath(path); err != nil {
		return File{}, err
	}
	var content spool.Spool
	defer content.Close()
	checksum, signed := md5.New(), sha256.New() //nolint:gosec // S3's Content-MD5
	if err := write(io.MultiWriter(&content, checksum, signed)); err != nil {
		return File{}, err
	}
	object, err := b.client.PutObject(ctx, b.name, b.base+path, content.Reader(), content.Size(),
		base64.StdEncoding.EncodeToString(checksum.Sum(nil)), hex.EncodeToString(signed.Sum(nil)),
		minio.PutObjectOptions{DisableContentSha256: true}) // signed whole, not in chunks
	if err != nil {
		return File{}, b.explain(err)
	}
	return objectFile(path, content.Size(), object.ETag), nil
}

func objectFile(path string, size int64, etag string) File {
	return File{Path: path, Size: size, Version: fmt.Sprintf("%d-%s", size, strings.Trim(etag, `"`))}
}

func (b *bucket) explain(err error) error {
	answer := minio.ToErrorResponse(err)
	lookup, unresolved := errors.AsType[*net.DNSError](err)
	switch {
	case unresolved && lookup.IsNotFound:
		return fmt.Errorf("%w; replicate.url begins with the endpoint, not the bucket: %s", err, bucketForm)
	case answer.Code == minio.NoSuchKey:
		return fs.ErrNotExist
	case answer.Code == minio.NoSuchBucket:
		return fmt.Errorf("the bucket %q does not exist; create it or correct replicate.url", b.name)
	case answer.StatusCode == http.StatusForbidden:
		return fmt.Errorf("the bucket %q refuses access (%q); check region, and access_key_id and secret_access_key or the role of web_identity", b.name, answer.Code)
	}
	return err
}
