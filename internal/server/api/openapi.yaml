openapi: 3.1.0
info:
  title: Freshet
  version: "1"
  description: >-
    Served by every scheduler. Bodies are JSON of at most 4 MiB. Without
    api_token only direct requests to localhost are answered; with it, all but
    probes and signed webhooks need it.
servers:
  - url: http://127.0.0.1:8080
security:
  - token: []
  - {}
paths:
  /v1/sources/{source}/invalidate:
    parameters: [$ref: "#/components/parameters/source"]
    post:
      operationId: invalidate
      summary: Mark fields stale and have them loaded
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              description: Give ids, or select refs with all or where.
              additionalProperties: false
              required: [entity]
              properties:
                entity: {type: string}
                ids: {type: array, items: {$ref: "#/components/schemas/ID"}}
                all: {type: boolean}
                where:
                  type: object
                  description: Rows whose columns have all these values.
                  additionalProperties: {type: [string, number, boolean, "null"]}
                fields: {type: array, items: {type: string}, description: "Default: all but the static ones."}
      responses:
        "202": {$ref: "#/components/responses/Invalidated"}
        default: {$ref: "#/components/responses/Failure"}
  /v1/sources/{source}/webhooks/{name}:
    parameters:
      - $ref: "#/components/parameters/source"
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: receiveWebhook
      summary: Receive a provider's event
      description: Authenticated by its signature if the webhook has verify, else like any other route.
      requestBody:
        content:
          application/json: {}
          application/x-www-form-urlencoded: {}
      responses:
        "202": {$ref: "#/components/responses/Invalidated"}
        2XX: {description: "The same under the webhook's own status, or with 200 the answer to a provider's challenge."}
        default: {$ref: "#/components/responses/Failure"}
    get:
      operationId: answerWebhookChallenge
      summary: Answer the challenge with which a provider tests the URL
      responses:
        "200": {description: What the provider expects.}
        default: {$ref: "#/components/responses/Failure"}
  /v1/sources/{source}/sync:
    parameters: [$ref: "#/components/parameters/source"]
    post:
      operationId: sync
      summary: Start a sync, or join one that does all that is asked
      requestBody:
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                entity: {type: string}
                id: {$ref: "#/components/schemas/ID"}
                mode: {enum: [initial, ongoing, full]}
                clear: {type: boolean, description: Rebuild the tables.}
      responses:
        "202": {$ref: "#/components/responses/Run"}
        default: {$ref: "#/components/responses/Failure"}
  /v1/sources/{source}/heal:
    parameters: [$ref: "#/components/parameters/source"]
    post:
      operationId: heal
      summary: Start or join a run that loads only the stale fields of known refs
      requestBody:
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                entity: {type: string}
                id: {$ref: "#/components/schemas/ID"}
      responses:
        "202": {$ref: "#/components/responses/Run"}
        default: {$ref: "#/components/responses/Failure"}
  /v1/sources/{source}/runs:
    parameters: [$ref: "#/components/parameters/source"]
    get:
      operationId: listRuns
      summary: List the latest runs, newest first
      parameters:
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 100, default: 20}}
      responses:
        "200":
          description: The runs.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Envelope"
                properties:
                  PAYLOAD:
                    type: object
                    properties:
                      runs: {type: array, items: {$ref: "#/components/schemas/Run"}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/sources/{source}/status:
    parameters: [$ref: "#/components/parameters/source"]
    get:
      operationId: getStatus
      summary: Count fresh and stale refs, and list doubts, failing refs, runs and what verify last found
      description: It reads the freshness of every ref, so do not poll it quickly.
      responses:
        "200": {$ref: "#/components/responses/Success"}
        default: {$ref: "#/components/responses/Failure"}
  /v1/runs/{id}:
    parameters: [$ref: "#/components/parameters/id"]
    get:
      operationId: getRun
      summary: Read a run
      parameters:
        - {name: wait, in: query, schema: {type: string}, example: 30s, description: "How long to wait for its end, up to a minute."}
      responses:
        "200": {$ref: "#/components/responses/Run"}
        default: {$ref: "#/components/responses/Failure"}
  /v1/runs/{id}/cancel:
    parameters: [$ref: "#/components/parameters/id"]
    post:
      operationId: cancelRun
      summary: End a run, keeping what it has stored
      responses:
        "200": {$ref: "#/components/responses/Run"}
        default: {$ref: "#/components/responses/Failure"}
  /v1/sources/{source}/verify:
    parameters: [$ref: "#/components/parameters/source"]
    post:
      operationId: verify
      summary: Start a comparison of the mirror with the source, or join the same one
      requestBody:
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                entity: {type: string}
                sample: {type: integer, minimum: 1, description: "Records of each entity. Default: the source's verify.sample, else 200."}
                all: {type: boolean, description: Compare every record.}
                repair: {type: boolean, description: Load again what differs.}
      responses:
        "202": {$ref: "#/components/responses/Verification"}
        default: {$ref: "#/components/responses/Failure"}
  /v1/sources/{source}/verifications:
    parameters: [$ref: "#/components/parameters/source"]
    get:
      operationId: listVerifications
      summary: List the latest verifications, newest first
      parameters:
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 100, default: 20}}
      responses:
        "200":
          description: The verifications.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Envelope"
                properties:
                  PAYLOAD:
                    type: object
                    properties:
                      verifications: {type: array, items: {$ref: "#/components/schemas/Verification"}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/verifications/{id}:
    parameters: [$ref: "#/components/parameters/id"]
    get:
      operationId: getVerification
      summary: Read a verification
      parameters:
        - {name: wait, in: query, schema: {type: string}, example: 30s, description: "How long to wait for its end, up to a minute."}
      responses:
        "200": {$ref: "#/components/responses/Verification"}
        default: {$ref: "#/components/responses/Failure"}
  /v1/verifications/{id}/cancel:
    parameters: [$ref: "#/components/parameters/id"]
    post:
      operationId: cancelVerification
      summary: End a verification
      responses:
        "200": {$ref: "#/components/responses/Verification"}
        default: {$ref: "#/components/responses/Failure"}
  /v1/sources/{source}/updates:
    parameters: [$ref: "#/components/parameters/source"]
    get:
      operationId: getUpdates
      summary: Read changes since a cursor
      parameters:
        - {name: since, in: query, schema: {type: string}, description: "A PAYLOAD.cursor, or now. Without it the current state comes first."}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 10000, default: 1000}, description: The most changes or records in a page.}
        - {name: wait, in: query, schema: {type: string}, example: 30s, description: "How long to wait for a change, up to a minute."}
        - {name: Last-Event-ID, in: header, schema: {type: string}, description: Overrides since.}
      responses:
        "200":
          description: A page of changes, with PAYLOAD.cursor and PAYLOAD.more, or a stream of such pages.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Envelope"}
            text/event-stream: {}
        "410": {$ref: "#/components/responses/Failure", description: The cursor has expired.}
        default: {$ref: "#/components/responses/Failure"}
  /v1/sources/{source}/records/{entity}/{id}:
    parameters:
      - $ref: "#/components/parameters/source"
      - $ref: "#/components/parameters/entity"
      - $ref: "#/components/parameters/id"
    get:
      operationId: getRecord
      summary: Read a record, first reloading the fields older than max_age
      parameters:
        - {name: max_age, in: query, schema: {type: string}, example: 30s, description: Without it the source is not asked.}
      responses:
        "200":
          description: The record and each field's freshness, by column name.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Envelope"
                properties:
                  PAYLOAD:
                    type: object
                    properties:
                      id: {type: string}
                      record: {type: object}
                      fields:
                        type: object
                        additionalProperties:
                          type: object
                          properties:
                            synced_at: {type: [string, "null"], format: date-time}
                            invalidated: {type: boolean}
                            stale: {type: boolean}
        "502": {$ref: "#/components/responses/Failure", description: The source failed.}
        "504": {$ref: "#/components/responses/Failure", description: No load ended in time.}
        default: {$ref: "#/components/responses/Failure"}
    patch:
      operationId: updateRecord
      summary: Change fields of a record, and queue the edit
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, description: Values by column or field name. Each replaces its column.}
          application/merge-patch+json:
            schema: {type: object, description: "The same, with objects merged into json columns."}
      responses:
        "200": {$ref: "#/components/responses/Success", description: "UPDATES holds what changed."}
        "405": {$ref: "#/components/responses/Failure", description: The entity does not take this kind of edit.}
        default: {$ref: "#/components/responses/Failure"}
    delete:
      operationId: deleteRecord
      summary: Delete a record, and queue the edit
      responses:
        "200": {$ref: "#/components/responses/Success", description: "UPDATES holds what changed."}
        "405": {$ref: "#/components/responses/Failure", description: The entity does not take this kind of edit.}
        default: {$ref: "#/components/responses/Failure"}
  /v1/sources/{source}/records/{entity}:
    parameters:
      - $ref: "#/components/parameters/source"
      - $ref: "#/components/parameters/entity"
    post:
      operationId: createRecord
      summary: Create a record, and queue the edit
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, description: Values by column or field name. Without an id one is made.}
      responses:
        "201": {$ref: "#/components/responses/Success", description: "PAYLOAD.id is the id, which may be temporary. UPDATES holds the record."}
        "405": {$ref: "#/components/responses/Failure", description: The entity does not take this kind of edit.}
        "409": {$ref: "#/components/responses/Failure", description: The id is taken.}
        default: {$ref: "#/components/responses/Failure"}
  /v1/outbox:
    get:
      operationId: listOperations
      summary: List the local edits that their source does not have yet, oldest first
      parameters:
        - {name: source, in: query, schema: {type: string}}
        - {name: entity, in: query, schema: {type: string}}
        - {name: state, in: query, schema: {enum: [pending, held, conflict, rejected, ignored]}}
        - {name: transaction, in: query, schema: {type: string}}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 10000, default: 100}}
      responses:
        "200":
          description: The operations.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Envelope"
                properties:
                  PAYLOAD:
                    type: object
                    properties:
                      operations: {type: array, items: {$ref: "#/components/schemas/Operation"}}
        default: {$ref: "#/components/responses/Failure"}
  /v1/outbox/confirm:
    post:
      operationId: confirmOperations
      summary: Let the selected held operations go
      parameters:
        - {name: source, in: query, schema: {type: string}}
        - {name: entity, in: query, schema: {type: string}}
        - {name: state, in: query, schema: {enum: [pending, held, conflict, rejected, ignored]}}
        - {name: transaction, in: query, schema: {type: string}}
      responses:
        "200": {$ref: "#/components/responses/Success", description: "PAYLOAD.changed says how many."}
        "400": {$ref: "#/components/responses/Failure", description: There is no filter.}
        default: {$ref: "#/components/responses/Failure"}
  /v1/outbox/retry:
    post:
      operationId: retryOperations
      summary: Have the selected operations sent again, except held ones
      parameters:
        - {name: source, in: query, schema: {type: string}}
        - {name: entity, in: query, schema: {type: string}}
        - {name: state, in: query, schema: {enum: [pending, held, conflict, rejected, ignored]}}
        - {name: transaction, in: query, schema: {type: string}}
      responses:
        "200": {$ref: "#/components/responses/Success", description: "PAYLOAD.changed says how many."}
        "400": {$ref: "#/components/responses/Failure", description: There is no filter.}
        default: {$ref: "#/components/responses/Failure"}
  /v1/outbox/discard:
    post:
      operationId: discardOperations
      summary: Give up the selected edits
      parameters:
        - {name: source, in: query, schema: {type: string}}
        - {name: entity, in: query, schema: {type: string}}
        - {name: state, in: query, schema: {enum: [pending, held, conflict, rejected, ignored]}}
        - {name: transaction, in: query, schema: {type: string}}
      responses:
        "200": {$ref: "#/components/responses/Success", description: "PAYLOAD.changed says how many."}
        "400": {$ref: "#/components/responses/Failure", description: There is no filter.}
        default: {$ref: "#/components/responses/Failure"}
  /v1/outbox/{id}:
    parameters:
      - $ref: "#/components/parameters/id"
    delete:
      operationId: discardOperation
      summary: Give up an edit, and return its row to what the source has
      responses:
        "200": {$ref: "#/components/responses/Success", description: "UPDATES holds what changed."}
        "409": {$ref: "#/components/responses/Failure", description: It is being sent.}
        default: {$ref: "#/components/responses/Failure"}
  /v1/outbox/{id}/confirm:
    parameters:
      - $ref: "#/components/parameters/id"
    post:
      operationId: confirmOperation
      summary: Let an operation go that confirm_over has held
      responses:
        "202": {$ref: "#/components/responses/Success", description: "It is pending."}
        "409": {$ref: "#/components/responses/Failure", description: It is not held.}
        default: {$ref: "#/components/responses/Failure"}
  /v1/outbox/{id}/retry:
    parameters:
      - $ref: "#/components/parameters/id"
    post:
      operationId: retryOperation
      summary: Have an operation sent again at once
      responses:
        "202": {$ref: "#/components/responses/Success", description: "It is pending."}
        default: {$ref: "#/components/responses/Failure"}
  /v1/outbox/{id}/resolve:
    parameters:
      - $ref: "#/components/parameters/id"
    post:
      operationId: resolveOperation
      summary: Decide on an operation that is in conflict or rejected
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [choice]
              properties:
                choice: {enum: [server, client, merged, defer, discard]}
                values: {type: object, description: "For merged: values by column, laid over the edit's."}
      responses:
        "200": {$ref: "#/components/responses/Success", description: "UPDATES holds what changed."}
        "409": {$ref: "#/components/responses/Failure", description: It is pending.}
        default: {$ref: "#/components/responses/Failure"}
  /healthz:
    get:
      operationId: getHealth
      summary: Say that the process is running
      security: []
      responses:
        "200": {description: It is.}
  /readyz:
    get:
      operationId: getReadiness
      summary: Say whether PostgreSQL and Redis answer
      parameters:
        - {name: exclude, in: query, description: Ask only for what webhooks need., schema: {enum: [redis]}}
      security: []
      responses:
        "200": {description: Both do.}
        "503": {description: The text names the one that does not.}
components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: The api_token setting.}
  parameters:
    source: {name: source, in: path, required: true, schema: {type: string}}
    entity: {name: entity, in: path, required: true, schema: {type: string}}
    id: {name: id, in: path, required: true, schema: {type: string}}
  responses:
    Success:
      description: Success.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Envelope"}
    Failure:
      description: PAYLOAD.error says what is wrong.
      content:
        application/json:
          schema:
            $ref: "#/components/schemas/Envelope"
            properties:
              PAYLOAD:
                type: object
                required: [error]
                properties:
                  error: {type: string}
    Invalidated:
      description: The marks are committed.
      content:
        application/json:
          schema:
            $ref: "#/components/schemas/Envelope"
            properties:
              PAYLOAD:
                type: object
                properties:
                  invalidated: {type: integer, description: How many refs were marked.}
                  ignored: {type: boolean, description: The webhook's event did not match or named no id.}
    Run:
      description: The run.
      content:
        application/json:
          schema:
            $ref: "#/components/schemas/Envelope"
            properties:
              PAYLOAD: {$ref: "#/components/schemas/Run"}
    Verification:
      description: The verification.
      content:
        application/json:
          schema:
            $ref: "#/components/schemas/Envelope"
            properties:
              PAYLOAD: {$ref: "#/components/schemas/Verification"}
  schemas:
    Envelope:
      type: object
      required: [HEADERS, PAYLOAD]
      properties:
        HEADERS:
          type: object
          required: [STATUS_CODE]
          properties:
            STATUS_CODE: {type: string, description: "OK, or the name of the HTTP status, such as NOT_FOUND."}
        PAYLOAD: {type: object}
        UPDATES:
          type: object
          description: By entity, the changed fields of each changed record. Absent when nothing changed.
          additionalProperties:
            type: array
            items:
              type: object
              required: [_id]
              properties:
                _id: {type: string}
    Operation:
      type: object
      properties:
        id: {type: string, format: uuid}
        source: {type: string}
        entity: {type: string}
        record_id: {type: string}
        kind: {enum: [create, update, delete]}
        state: {enum: [pending, held, conflict, rejected, ignored]}
        attempts: {type: integer}
        error: {type: string, description: "The last failure, with the source's reason."}
        edited_at: {type: string, format: date-time}
        next_attempt_at: {type: [string, "null"], format: date-time}
        blocked: {type: boolean, description: It waits for another operation.}
        changes: {type: object, description: The edit's values by column.}
        base: {type: object, description: The values that it was made on.}
        server: {type: [object, "null"], description: The source's values in the columns that either side changed.}
        gone: {type: boolean, description: The source no longer has the record.}
        transaction: {type: string, description: The one that made a held edit.}
        held_together: {type: integer, description: How many operations of that transaction are held.}
    ID:
      type: [string, number, array]
      description: An array holds the parts of a composite id.
    Run:
      type: object
      required: [id, source, kind, status]
      properties:
        id: {type: string, format: uuid}
        source: {type: string}
        kind: {enum: [sync, heal, refresh]}
        entity: {type: string}
        ref: {type: string}
        mode: {enum: [initial, ongoing, full]}
        status: {enum: [queued, running, complete, incomplete, cancelled]}
        joined: {type: boolean, description: "From sync and heal: the run was there already."}
        waiting: {type: string, description: What holds the run up.}
        requests: {type: integer}
        inserted: {type: integer}
        updated: {type: integer}
        unchanged: {type: integer}
        deleted: {type: integer}
        skipped_fresh: {type: integer}
        failed: {type: integer}
        errors: {type: array, items: {type: string}}
        warnings: {type: array, items: {type: string}}
        created_at: {type: string, format: date-time}
        started_at: {type: string, format: date-time}
        ended_at: {type: string, format: date-time}
        steps:
          type: array
          items:
            type: object
            properties:
              entity: {type: string}
              loader: {type: string}
              status: {type: string}
              done: {type: integer}
              total: {type: integer, description: Zero if not known.}
    Comparison:
      type: object
      description: Counts of records. An entity's differences are counted when it has ended.
      properties:
        status: {enum: [running, equal, different, incomplete]}
        checked: {type: integer}
        different: {type: integer}
        missing: {type: integer, description: Only at the source.}
        extra: {type: integer, description: Only in the mirror.}
        wrong: {type: integer, description: Those that no ordinary sync is known to mend.}
        behind: {type: integer, description: Those that a sync should bring.}
        changing: {type: integer, description: "Not blamed: they changed meanwhile."}
        edited: {type: integer, description: "Not blamed: they have a pending local edit."}
        repaired: {type: integer}
        requests: {type: integer}
        ended_at: {type: string, format: date-time}
    Verification:
      $ref: "#/components/schemas/Comparison"
      required: [id, source, status, entities]
      properties:
        id: {type: string, format: uuid}
        source: {type: string}
        entity: {type: string}
        sample: {type: integer}
        all: {type: boolean}
        repair: {type: boolean}
        joined: {type: boolean, description: "From verify: it was there already."}
        created_at: {type: string, format: date-time}
        entities:
          type: array
          items:
            $ref: "#/components/schemas/Comparison"
            properties:
              entity: {type: string}
              sampled: {type: boolean, description: Some records were left out on purpose.}
              findings: {type: array, items: {$ref: "#/components/schemas/Finding"}}
              before_repair: {type: array, items: {$ref: "#/components/schemas/Finding"}}
              errors: {type: array, items: {type: string}, description: What could not be read.}
              notes: {type: array, items: {type: string}, description: What the result does not show.}
              step: {type: string}
              done: {type: integer}
              total: {type: integer}
              waiting: {type: string}
    Finding:
      type: object
      properties:
        entity: {type: string}
        loader: {type: string}
        kind: {enum: [different, missing, extra]}
        verdict: {enum: [wrong, behind]}
        cause: {type: string}
        records: {type: integer}
        fields: {type: array, items: {type: string}}
        examples:
          type: array
          items:
            type: object
            properties:
              id: {type: string}
              parent: {type: string, description: The record whose collection it is in.}
              values:
                type: array
                items:
                  type: object
                  description: JSON text that may be cut short; empty where there is no such key.
                  properties:
                    field: {type: string}
                    mirror: {type: string}
                    source: {type: string}
