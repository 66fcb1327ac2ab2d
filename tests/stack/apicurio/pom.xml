<?xml version="1.0" encoding="UTF-8"?>
<!-- Apicurio's own serializers, which Producer.java runs. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>spacefluid</groupId>
  <artifactId>apicurio-producer</artifactId>
  <version>1</version>
  <dependencies>
    <dependency>
      <groupId>io.apicurio</groupId>
      <artifactId>apicurio-registry-serdes-avro-serde</artifactId>
      <version>2.3.1.Final</version>
    </dependency>
    <dependency>
      <groupId>io.apicurio</groupId>
      <artifactId>apicurio-registry-serdes-protobuf-serde</artifactId>
      <version>2.3.1.Final</version>
    </dependency>
  </dependencies>
</project>
