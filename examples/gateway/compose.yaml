# PostgreSQL for the gateway's journal. The gateway listens on loopback, so it runs outside a container:
#   docker compose -f examples/gateway/compose.yaml up --wait
#   DATABASE_URL=postgres://gateway:gateway@127.0.0.1:5432/gateway npm run gateway
services:
  postgres:
    image: postgres:17-alpine
    environment:
      POSTGRES_USER: gateway
      POSTGRES_PASSWORD: gateway
      POSTGRES_DB: gateway
    ports:
      - "127.0.0.1:5432:5432"
    volumes:
      - journal:/var/lib/postgresql/data
    healthcheck:
      test: ["CMD", "pg_isready", "-h", "127.0.0.1", "-U", "gateway"]
      interval: 1s
      retries: 30

volumes:
  journal:
