FROM node:24-bookworm-slim

# The major version is named, because a volume's clusters open only with the one that made them.
RUN mkdir -p /etc/postgresql-common/createcluster.d \
  && echo 'create_main_cluster = false' > /etc/postgresql-common/createcluster.d/none.conf \
  && apt-get update \
  && apt-get install -y --no-install-recommends ca-certificates curl postgresql-15 tini \
  && rm -rf /var/lib/apt/lists/*

WORKDIR /app
COPY package.json package-lock.json .npmrc ./
RUN npm ci --omit=dev --no-audit --no-fund
COPY . .
RUN npm run build
RUN ln -s /app/bin/tenantry.js /usr/local/bin/tenantry && install -d -o node -g node /data

USER node
ENV TENANTRY_DATA_DIR=/data TENANTRY_HOST=0.0.0.0
VOLUME /data
EXPOSE 4060 6432 6433
HEALTHCHECK --start-period=60s CMD port=${TENANTRY_ADMIN_PORT:-4060}; curl -fsk https://localhost:$port/ready || curl -fs http://localhost:$port/ready
# PostgreSQL detaches itself, so something must reap it.
ENTRYPOINT ["tini", "--", "tenantry"]
CMD ["up"]
