package releases

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

const pageSize = 5

type record = map[string]any

// source is the data and the rules of the API in testdata/owner.yaml. Its paths
// are /{source}/{table} and /{source}/{table}/{id}.
type source struct {
	tables  map[string]map[int]record
	members map[int][]int // users by team
	// A refresh token works once. grants counts those that were spent.
	grants      int
	accessToken string
}

func newSource() *source {
	s := &source{tables: map[string]map[int]record{}, members: map[int][]int{1: {1, 2, 3, 5, 6, 7, 8}, 2: {9, 10}}}
	fill := func(table string, size int, fields func(id int) record) {
		s.tables[table] = map[int]record{}
		for id := 1; id <= size; id++ {
			s.put(table, id, fields(id))
		}
	}
	fill("users", 12, func(id int) record {
		return record{"name": fmt.Sprint("User ", id), "city": "Zürich", "active": id%2 == 0, "plan": record{"seats": id}}
	})
	fill("profiles", 12, func(id int) record { return record{"bio": fmt.Sprint("Bio ", id)} })
	fill("teams", 2, func(id int) record { return record{"name": fmt.Sprint("Team ", id)} })
	fill("posts", 3, func(id int) record { return record{"updated_at": fmt.Sprintf("2020-01-%02dT00:00:00Z", id)} })
	fill("orders", 18, func(id int) record { return record{"total": float64(id) + 0.5} })
	fill("accounts", 40, func(id int) record { return record{"owner": fmt.Sprint("Owner ", id)} })
	fill("balances", 40, func(id int) record { return record{"balance": id * 100} })
	return s
}

// put creates a record or changes some of its fields.
func (s *source) put(table string, id int, fields record) {
	if s.tables[table][id] == nil {
		s.tables[table][id] = record{}
	}
	maps.Copy(s.tables[table][id], fields)
	s.tables[table][id]["id"] = id
}

func (s *source) list(table string) (records []record) {
	for _, id := range slices.Sorted(maps.Keys(s.tables[table])) {
		records = append(records, s.tables[table][id])
	}
	return records
}

func (s *source) answer(header http.Header, r *http.Request) (status int, body any) {
	if r.URL.Path == "/token" {
		return s.grant(r.PostFormValue("refresh_token"))
	}
	path := strings.Split(r.URL.Path[1:], "/")
	if len(path) < 2 {
		return http.StatusNotFound, nil
	}
	if path[0] == "shop" && r.Header.Get("Authorization") != "Bearer "+s.accessToken {
		return http.StatusUnauthorized, nil
	}
	table := path[1]
	if len(path) == 2 && r.Method == http.MethodPost {
		return s.write(r, table, slices.Max(slices.Collect(maps.Keys(s.tables[table])))+1)
	} else if len(path) == 2 {
		return http.StatusOK, page(header, r, s.list(table))
	}
	id, _ := strconv.Atoi(path[2])
	switch {
	case s.tables[table][id] == nil:
		return http.StatusNotFound, nil
	case len(path) == 4:
		var members []record
		for _, user := range s.members[id] {
			members = append(members, s.tables["users"][user])
		}
		return http.StatusOK, page(header, r, members)
	case r.Method == http.MethodPatch:
		return s.write(r, table, id)
	case r.Method == http.MethodDelete:
		delete(s.tables[table], id)
		return http.StatusOK, record{}
	}
	return http.StatusOK, s.tables[table][id]
}

func (s *source) grant(refreshToken string) (int, any) {
	if refreshToken != fmt.Sprint("refresh-", s.grants) {
		return http.StatusBadRequest, record{"error": "invalid_grant"}
	}
	s.grants++
	s.accessToken = fmt.Sprint("access-", s.grants)
	return http.StatusOK, record{
		"token_type": "Bearer", "expires_in": 3600, "access_token": s.accessToken, "refresh_token": fmt.Sprint("refresh-", s.grants),
	}
}

func (s *source) write(r *http.Request, table string, id int) (int, any) {
	var fields record
	if err := json.NewDecoder(r.Body).Decode(&fields); err != nil || fields["name"] == "" {
		return http.StatusUnprocessableEntity, record{"error": "a user needs a name"}
	}
	if s.tables[table][id] == nil {
		s.put("profiles", id, record{"bio": "New here"})
	}
	s.put(table, id, fields)
	return http.StatusOK, s.tables[table][id]
}

func page(header http.Header, r *http.Request, records []record) []record {
	query := r.URL.Query()
	if since := query.Get("since"); since != "" {
		records = slices.DeleteFunc(records, func(post record) bool { return post["updated_at"].(string) < since })
	}
	from, _ := strconv.Atoi(query.Get("from"))
	if from+pageSize < len(records) {
		query.Set("from", strconv.Itoa(from+pageSize))
		header.Set("Link", fmt.Sprintf(`<%s?%s>; rel="next"`, r.URL.Path, query.Encode()))
	}
	return append([]record{}, records[min(from, len(records)):min(from+pageSize, len(records))]...)
}
