// What the page reads from the server. Times are RFC 3339 text.

export interface Overview {
  now: string;
  signed_in: boolean;
  problems: string[];
  sources: Source[];
  workers: Worker[];
  queues: Queue[];
}

export interface Source {
  name: string;
  local: boolean;
  schedule: string;
  /** Zero for a cron expression and for off. */
  interval_ns: number;
  budget: Budget | null;
  /** Absent until the first count has ended. */
  counted_at?: string;
  entities: Entity[];
  hours: { at: string; made: number; saved: number }[];
  runs: Run[];
  /** Each entity's latest result, and the checks under way. */
  verified: Verified[];
  replication: Replication | null;
}

export interface Budget {
  rate: number;
  per_ns: number;
  used: number;
  max_concurrency: number;
  in_flight: number;
  paused_until?: string;
}

export interface Entity {
  entity: string;
  refs: number;
  deleted: number;
  loaders: Loader[];
  failing_refs: number;
  failures?: Failure[];
  set_aside_records: number;
  set_aside?: { record: string; reason: string; seen_at: string }[];
  doubts: { loader: string; kind: string; message: string; since: string }[];
}

export interface Verified {
  entity: string;
  status: string;
  checked: number;
  different: number;
  missing: number;
  extra: number;
  wrong: number;
  behind: number;
  repaired: number;
  requests: number;
  sampled: boolean;
  findings?: Finding[];
  errors?: string[];
  notes?: string[];
  step?: string;
  done?: number;
  total?: number;
  waiting?: string;
  ended_at?: string;
}

export interface Finding {
  entity: string;
  loader: string;
  kind: string;
  verdict: string;
  cause: string;
  records: number;
  fields: string[];
  examples: { id: string; parent?: string; values: { field: string; mirror: string; source: string }[] }[];
}

export interface Loader {
  loader: string;
  ttl_ns: number;
  static: boolean;
  fresh: number;
  expired: number;
  invalidated: number;
  never_synced: number;
  oldest?: string;
}

export interface Failure {
  loader: string;
  id: string;
  attempts: number;
  error: string;
  failed_at: string;
}

export interface Counts {
  requests: number;
  inserted: number;
  updated: number;
  deleted: number;
  skipped_fresh: number;
  failed: number;
  done: number;
}

export interface Run extends Counts {
  id: string;
  kind: string;
  entity?: string;
  status: string;
  waiting?: string;
  errors?: string[];
  warnings?: string[];
  created_at: string;
  started_at?: string;
  ended_at?: string;
  steps: Step[];
}

export interface Step extends Counts {
  entity: string;
  loader: string;
  status: string;
  total: number;
  elapsed_ns: number;
}

export interface Worker {
  id: string;
  host: string;
  pid: number;
  concurrency: number;
  tasks: number;
  started_at: string;
}

export interface Queue {
  name: string;
  paused: boolean;
  tasks: Record<string, number>;
}

export interface Replication {
  exchanged_at: string | null;
  error?: string;
  sites: { site: string; self: boolean; lag_seconds: number; pending: number; kept: number }[];
}

export interface Inspected {
  id: string;
  fields: {
    name: string;
    /** JSON text, so that no digit is lost; empty for a collection. */
    value: string;
    loader: string;
    state: string;
    synced_at?: string;
  }[];
  failures: Failure[] | null;
}

export interface Operation {
  id: string;
  source: string;
  entity: string;
  record_id: string;
  kind: string;
  state: string;
  attempts: number;
  error: string;
  edited_at: string;
  blocked: boolean;
  gone: boolean;
  transaction?: string;
  held_together?: number;
  changes: Record<string, unknown> | null;
  base: Record<string, unknown> | null;
  server: Record<string, unknown> | null;
}
