name: tenantry

services:
  tenantry:
    build: .
    restart: unless-stopped
    environment:
      TENANTRY_PUBLIC_HOST: ${TENANTRY_PUBLIC_HOST:-localhost}
    ports:
      - ${TENANTRY_BIND:-127.0.0.1}:4060:4060
      - ${TENANTRY_BIND:-127.0.0.1}:6432:6432
      - ${TENANTRY_BIND:-127.0.0.1}:6433:6433
    volumes:
      - data:/data
    # Transactions get 20 seconds to end, and then the clusters are stopped.
    stop_grace_period: 90s
    # PostgreSQL's parallel queries need more than the usual 64 MB.
    shm_size: 1g
    ulimits:
      nofile: 65536
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

volumes:
  data:
