<?xml version="1.0" encoding="UTF-8"?>
<!-- Apicurio publishes its registry as a library. `mvn` makes a server of it, for test_registry.py. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>

  <!-- The parent pins the versions of Quarkus and of everything else that the registry needs. -->
  <parent>
    <groupId>io.apicurio</groupId>
    <artifactId>apicurio-registry</artifactId>
    <version>2.1.5.Final</version>
    <relativePath/>
  </parent>
  <artifactId>fdrstream-test-registry</artifactId>

  <properties>
    <quarkus.index-dependency.registry.group-id>io.apicurio</quarkus.index-dependency.registry.group-id>
    <quarkus.index-dependency.registry.artifact-id>apicurio-registry-app</quarkus.index-dependency.registry.artifact-id>
  </properties>

  <dependencies>
    <dependency>
      <groupId>io.apicurio</groupId>
      <artifactId>apicurio-registry-app</artifactId>
      <version>${project.version}</version>
      <exclusions>
        <!-- Not on Maven Central under this name. The next dependency is the same library. -->
        <exclusion>
          <groupId>com.github.everit-org.json-schema</groupId>
          <artifactId>*</artifactId>
        </exclusion>
      </exclusions>
    </dependency>
    <dependency>
      <groupId>com.github.erosb</groupId>
      <artifactId>everit-json-schema</artifactId>
      <version>1.14.1</version>
    </dependency>
  </dependencies>

  <build>
    <!-- Goals, and not a phase, which would also run the parent's checks of Apicurio's own source. -->
    <defaultGoal>dependency:unpack-dependencies jar:jar io.quarkus:quarkus-maven-plugin:${quarkus.version}:build</defaultGoal>
    <finalName>registry</finalName>
    <plugins>
      <!-- Quarkus reads its settings from the project that it builds, and not from a library. -->
      <plugin>
        <artifactId>maven-dependency-plugin</artifactId>
        <configuration>
          <includeArtifactIds>apicurio-registry-app</includeArtifactIds>
          <includes>application.properties</includes>
          <outputDirectory>${project.build.outputDirectory}</outputDirectory>
        </configuration>
      </plugin>
    </plugins>
  </build>
</project>
