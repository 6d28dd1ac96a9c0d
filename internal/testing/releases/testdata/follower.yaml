sources:
  shop:
    type: local
    replicate: {url: "file://${STORAGE}/", identity: "${LOG_KEY}", layout: "${LAYOUT}", schedule: off}
