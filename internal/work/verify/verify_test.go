package verify_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/internal/work/verify"
	"github.com/freshet-sync/freshet/loaders"
)

func TestAHealthyMirrorIsEqualAtTheCostOfOneReading(t *testing.T) {
	s := newShop(t, 25, withProfiles, withNotes, incremental, func(s *shop, _ *loaders.Source) {
		s.users[23]["age"], s.users[24]["deleted"] = "unknown", true
	})
	s.change(func() {
		s.edit = func(req loaders.PageRequest, _ *loaders.Page) {
			assert.True(t, req.Since == nil && req.Validator == "" && req.AfterID == "", "%+v", req)
		}
	})
	report := s.expect(all)
	require.Equal(t, map[string]int{"list": 3, "profile": 5, "notes": 25}, s.taken())
	require.Equal(t, verify.Counts{Checked: 25 + 13, Requests: 33}, report.Counts)
	require.Zero(t, testengine.Value[int](t, s.e, `
		SELECT (SELECT count(*) FROM freshet.verify_seen) + (SELECT count(*) FROM freshet.verify_owed) + (SELECT count(*) FROM freshet.verify_differences)`))
}

func TestEachKindOfDifferenceIsFoundLeftAloneAndThenRepaired(t *testing.T) {
	s := newShop(t, 25, withProfiles, withNotes)
	s.change(func() {
		s.users[3]["name"], s.users[4]["city"], s.users[5]["age"], s.bios[6] = "new", "Oslo", 5.5, "new"
		s.users[7]["age"] = "unknown"
		s.users[26] = record{"id": 26, "updated_at": daysAgo(0)}
		delete(s.users, 9)
		s.notes[1], s.texts[20] = append(s.notes[1][1:], 13), "new"
	})
	s.tamper(`DELETE FROM shop.users WHERE id = 11; INSERT INTO shop.users (id) VALUES (99)`)
	before := s.snapshot()
	report := s.expect(all,
		"behind different list [age _rescued city name] [3 4 5]", "behind missing list [] [26]", "wrong missing list [] [11]",
		"behind extra get [] [9]", "wrong extra get [] [99]", "behind different profile [bio] [6]",
		"behind missing notes [] [13]", "behind extra notes [] [1]", "behind different notes [text] [20]")
	require.Equal(t, before, s.snapshot())
	require.Equal(t, []int64{6, 3, 3, 2, 10}, []int64{report.Different, report.Missing, report.Extra, report.Wrong, report.Behind})
	for _, f := range report.Entities[0].Findings {
		if f.Loader == "profile" {
			require.Equal(t, []verify.Value{{Field: "bio", Mirror: `"bio 6"`, Source: `"new"`}}, f.Examples[0].Values)
		}
	}

	require.EqualValues(t, 12, s.expect(repairAll).Repaired)
	require.Equal(t, "new Oslo", testengine.Value[string](t, s.e, `SELECT min(name) || ' ' || min(city) FROM shop.users WHERE id IN (3, 4)`))
	s.expect(all)
}

func TestAChangeThatIncrementalPassesSkipIsWrongAndOneAfterThemIsBehind(t *testing.T) {
	s := newShop(t, 12, incremental)
	s.change(func() { s.users[1]["updated_at"] = daysAgo(1) })
	s.sync()
	s.change(func() {
		s.users[2]["name"], s.users[2]["updated_at"] = "late", daysAgo(3)
		s.users[3]["name"] = "undated"
		s.users[4]["name"], s.users[4]["updated_at"] = "recent", daysAgo(0)
		s.users[5]["name"], s.users[5]["updated_at"] = "scheduled", daysAgo(-90)
		delete(s.users, 6)
	})
	report := s.expect(all, "wrong different list [name updated_at] [2]", "wrong different list [name] [3]",
		"behind different list [name updated_at] [4 5]", "behind extra get [] [6]")
	text := fmt.Sprint(report.Entities[0].Findings)
	require.Contains(t, text, "changed 3 days ago and no incremental pass gave it: check incremental.param")
	require.Contains(t, text, "without moving updated_at")
	s.expect(repairAll)
}

func TestADifferenceThatOutlastsALoadIsWrong(t *testing.T) {
	s := newShop(t, 5, func(_ *shop, source *loaders.Source) { source.Entities[0].List.TTL = 0 })
	s.tamper(`UPDATE shop.users SET name = 'tampered' WHERE id = 2`)
	s.expect(all, "behind different list [name] [2]")
	s.sync()
	s.expect(all, "wrong different list [name] [2]")
	s.expect(repairAll)
}

func TestAKeyThatIsLeftOutCountsUnlessAbsentIsKeep(t *testing.T) {
	for absent, want := range map[loaders.Absent][]string{"": {"wrong different list [age] [2]"}, loaders.AbsentKeep: nil} {
		t.Run("absent="+string(absent), func(t *testing.T) {
			s := newShop(t, 3, func(_ *shop, source *loaders.Source) { source.Entities[0].Absent = absent })
			s.change(func() { delete(s.users[2], "age") })
			if report := s.expect(all, want...); want != nil {
				require.Contains(t, report.Entities[0].Findings[0].Cause, "absent: clear")
				require.Zero(t, s.expect(repairAll, want...).Repaired)
			}
		})
	}
}

func TestUnderAbsentClearALeftOutKeyIsRepairedAndGetNeedNotHaveTheListsKeys(t *testing.T) {
	s := newShop(t, 120, func(s *shop, source *loaders.Source) {
		source.Entities[0].Absent = loaders.AbsentClear
		source.Entities[0].Get.Load = s.perRef("get", func(id int) any { return record{"id": id, "name": s.users[id]["name"]} })
		s.users[100]["rare"] = true
	})
	s.change(func() {
		s.edit = func(_ loaders.PageRequest, page *loaders.Page) { page.Next = "" }
		delete(s.users[2], "age")
	})
	s.expect(all, "behind different list [age] [2]")
	s.change(func() { s.edit = nil })
	s.expect(repairAll)
}

func TestWhatGetAndTheListSpellDifferentlyIsNotBlamed(t *testing.T) {
	s := newShop(t, 200, func(s *shop, source *loaders.Source) {
		source.Entities[0].Get.Load = s.perRef("get", func(id int) any {
			return record{"id": id, "name": s.users[id]["name"], "tags": "spelled otherwise", "detail": s.bios[id]}
		})
	})
	report := s.expect(verify.Request{Sample: 15})
	require.Contains(t, fmt.Sprint(report.Entities[0].Notes), "different values of tags")
}

func TestASampleIsCheapSpreadAndKeepsSightOfWhatItFound(t *testing.T) {
	s := newShop(t, 300, withProfiles)
	sample := verify.Request{Sample: 20}
	report := s.expect(sample)
	require.Equal(t, map[string]int{"list": 1, "get": 20 + 3, "profile": 4}, s.taken())
	require.True(t, report.Entities[0].Sampled)
	require.Contains(t, fmt.Sprint(report.Entities[0].Notes), "over 15% of the records")

	s.change(func() { s.users[277]["name"] = "new" })
	s.expect(all, "behind different list [name] [277]")
	s.expect(sample, "behind different get [name] [277]")
	s.expect(verify.Request{Sample: 20, Repair: true})

	s.change(func() {
		for id := 151; id <= 300; id++ {
			s.users[id]["age"] = 0
		}
	})
	require.Positive(t, s.wait(s.start(verify.Request{Sample: 25})).Different)
}

func TestWithoutGetARowIsExtraOnlyIfASecondReadingLacksItToo(t *testing.T) {
	s := newShop(t, 25, withoutGet)
	s.change(func() {
		delete(s.users, 25)
		s.before = func(_, cursor string) error {
			if cursor == "10" { // which moves user 11 to the page that has been read
				delete(s.users, 1)
			}
			return nil
		}
	})
	s.expect(all, "behind extra list [] [25]")
	require.Equal(t, map[string]int{"list": 6}, s.taken())
	require.EqualValues(t, 2, s.expect(repairAll).Repaired)
}

func TestARowThatOnlyGetServesIsNotExtra(t *testing.T) {
	s := newShop(t, 5)
	s.change(func() { s.edit = func(_ loaders.PageRequest, page *loaders.Page) { page.Records = page.Records[1:] } })
	require.EqualValues(t, 5, s.expect(all).Checked)
}

func TestAListThatIsNotWholeIsNeverEqualAndShowsNoExtraRow(t *testing.T) {
	s := newShop(t, 25, withoutGet)
	for want, spoil := range map[string]func(*loaders.Page){
		"capped":                        func(p *loaders.Page) { p.Next, p.Missed = "", "capped" },
		"leaves records out":            func(p *loaders.Page) { p.Next, p.Partial = "", true },
		"counts 25 records and gave 10": func(p *loaders.Page) { p.Next, p.Total = "", 25 },
		"give no new record":            func(p *loaders.Page) { p.Next = "0" },
		"was not asked":                 func(p *loaders.Page) { *p = loaders.Page{NotModified: true} },
	} {
		s.change(func() { s.edit = func(_ loaders.PageRequest, page *loaders.Page) { spoil(page) } })
		report := s.wait(s.start(all))
		require.Equal(t, verify.Incomplete, report.Status, want)
		require.Contains(t, fmt.Sprint(report.Entities[0].Errors), want)
	}
}

func TestARefusalIsToldAndEndsTheStep(t *testing.T) {
	s := newShop(t, 200, withProfiles)
	s.change(func() { s.before = func(string, string) error { return loaders.ErrDenied } })
	report := s.wait(s.start(all))
	require.Equal(t, verify.Incomplete, report.Status)
	require.Contains(t, fmt.Sprint(report.Entities[0].Errors), "get: 200 records could not be compared")
	require.Less(t, report.Requests, int64(40))
}

func TestAListThatFailsDoesNotCostARequestForEachRecord(t *testing.T) {
	s := newShop(t, verify.DefaultSample+50)
	s.change(func() {
		s.before = func(loader, _ string) error {
			if loader == "list" {
				return errors.New("broken")
			}
			return nil
		}
	})
	require.Equal(t, verify.Incomplete, s.wait(s.start(all)).Status)
	require.Equal(t, map[string]int{"list": 2, "get": verify.DefaultSample}, s.taken())
}

func TestRecordsThatShareAnIDOrHaveNoneAreTold(t *testing.T) {
	s := newShop(t, 15)
	s.change(func() {
		s.edit = func(req loaders.PageRequest, page *loaders.Page) {
			if req.Cursor != "" {
				page.Records = append(page.Records, json.RawMessage(`{"id": 2, "name": "twin"}`), json.RawMessage(`{"id": 12, "name": "twin"}`), json.RawMessage(`{"name": "nobody"}`))
			}
		}
	})
	report := s.wait(s.start(all))
	require.Equal(t, []int64{3, 3, 0}, []int64{report.Missing, report.Wrong, report.Different}, "%+v", report.Entities)
	require.Contains(t, fmt.Sprint(report.Entities[0].Findings), "share this id")
	require.Contains(t, fmt.Sprint(report.Entities[0].Findings), `it has no value at "id"`)
}

func TestARecordThatChangesMeanwhileIsNotBlamed(t *testing.T) {
	s := newShop(t, 15, incremental, withProfiles)
	s.change(func() {
		s.users[3]["name"] = "lasting"
		s.before = func(loader, cursor string) error {
			s.users[2]["age"], s.users[3]["age"], s.bios[4] = -s.calls["list"], -s.calls["list"], strconv.Itoa(s.calls["profile"])
			if loader == "list" && cursor == "10" && s.users[12]["name"] != "new" {
				s.users[12]["name"], s.users[12]["updated_at"] = "new", time.Now().Format(time.RFC3339Nano)
			}
			return nil
		}
	})
	require.EqualValues(t, 3, s.expect(all, "wrong different list [name] [3]").Changing)
}

func TestPendingLocalEditsAreNotBlamed(t *testing.T) {
	away := func(context.Context, loaders.Operation) (loaders.Receipt, error) {
		return loaders.Receipt{}, errors.New("not now")
	}
	s := newShop(t, 5, func(_ *shop, source *loaders.Source) {
		source.Entities[0].Write = &loaders.Write{Create: away, Update: away, Delete: away}
		source.Retry = loaders.Retry{MinBackoff: time.Hour}
	})
	s.exec(`UPDATE shop.users SET name = 'mine' WHERE id IN (1, 2); DELETE FROM shop.users WHERE id = 3; INSERT INTO shop.users (id, name) VALUES (50, 'mine')`)
	s.change(func() { s.users[2]["age"] = 0 })
	require.EqualValues(t, 3, s.expect(all, "behind different list [age] [2]").Edited)
}

func TestAnEntityThatOnlyCollectionsSupplyIsComparedThroughItsParents(t *testing.T) {
	s := newShop(t, 3, withNotes)
	s.change(func() { s.texts[12] = "new" })
	s.expect(verify.Request{Entity: "notes"}, "behind different notes [text] [12]")
}

func TestAVerificationGoesOnFromItsCheckpointAfterAPauseAndALostWorker(t *testing.T) {
	s := newShop(t, 50, withoutGet)
	s.change(func() {
		s.users[45]["name"] = "new"
		s.before = func(string, string) error {
			switch s.calls["list"] {
			case 2:
				return &loaders.RateLimitError{Until: time.Now().Add(time.Second)}
			case 4: // as when the reconciler has taken the task from a worker that fell silent
				_, err := s.e.Pool.Exec(t.Context(), `UPDATE freshet.tasks SET running = false, worker = NULL, delivery = delivery + 1`)
				return err
			}
			return nil
		}
	})
	require.EqualValues(t, 50, s.expect(all, "behind different list [name] [45]").Checked)
	require.Equal(t, map[string]int{"list": 5 + 2 + 1}, s.taken())
}

func TestAVerificationIsJoinedCancelledAndPruned(t *testing.T) {
	s := newShop(t, 5)
	s.expect(all)
	latest := s.expect(all)
	s.change(func() {
		s.before = func(string, string) error { return &loaders.RateLimitError{Until: time.Now().Add(time.Hour)} }
	})
	id := s.start(all)
	require.Equal(t, id, s.start(all))
	testenv.Eventually(t, "it waits", func() bool {
		report, err := s.e.Verifier.View(t.Context(), id)
		return err == nil && report.Entities[0].Waiting != ""
	})
	cancelled, err := s.e.Verifier.Cancel(t.Context(), "shop")
	require.NoError(t, err)
	require.Equal(t, []string{id}, cancelled)
	require.Equal(t, verify.Incomplete, s.wait(id).Status)

	require.NoError(t, s.e.Verifier.Prune(t.Context(), 0))
	left, err := s.e.Verifier.Recent(t.Context(), "shop", 10)
	require.NoError(t, err)
	require.Equal(t, []*verify.Report{latest}, left)
	require.Zero(t, testengine.Value[int](t, s.e, `SELECT count(*) FROM freshet.verify_owed`))
}

func TestARepairDoesNotGetPastTheGuardOnDeletions(t *testing.T) {
	s := newShop(t, 120, withoutGet)
	s.change(func() { clear(s.users) })
	report := s.wait(s.start(repairAll))
	require.Equal(t, []int64{120, 0}, []int64{report.Extra, report.Repaired}, "%+v", report.Entities)
	require.Equal(t, 120, testengine.Value[int](t, s.e, `SELECT count(*) FROM shop.users WHERE _deleted_at IS NULL`))
}
