-- For the profile `postgres` of docker-compose.yml: a role that writes, and one for Grafana that can only read.
-- The passwords are for trials only.
CREATE ROLE spacefluid LOGIN PASSWORD 'spacefluid';
CREATE ROLE grafana LOGIN PASSWORD 'grafana';
CREATE SCHEMA spacefluid AUTHORIZATION spacefluid;
GRANT USAGE ON SCHEMA spacefluid TO grafana;
ALTER DEFAULT PRIVILEGES FOR ROLE spacefluid IN SCHEMA spacefluid GRANT SELECT ON TABLES TO grafana;
